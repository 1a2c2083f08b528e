"""Batteries in pandapower. Nothing outside this package imports pandapower."""
