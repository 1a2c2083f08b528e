"""Comparisons over a fleet: sweeps, and the paper's two experiments."""
