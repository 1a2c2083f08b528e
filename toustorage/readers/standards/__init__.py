"""A module for each standard of meter data."""
