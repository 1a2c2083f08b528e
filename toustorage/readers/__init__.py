"""Files to inputs, through the reading hooks."""
