"""Meters and the battery on offer: immutable, and validated once."""
