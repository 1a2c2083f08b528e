"""Any table of readings, in stages: cells, layout, columns, times, channels."""
