"""Power flows over all the readings: impact, adoption and hosting capacity."""
