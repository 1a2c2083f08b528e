"""The tariff, its periods, its prices over time, and the built-in files."""
