"""The channels of all files, put on one time axis as `Meters`."""
