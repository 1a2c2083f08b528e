"""Levels of stored energy that repeat with the calendar: the paper's controller, and its kin."""
