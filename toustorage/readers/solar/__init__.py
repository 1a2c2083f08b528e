"""What a kW of solar yields: from weather files, downloads and measured series."""
