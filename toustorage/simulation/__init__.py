"""Batteries run through time: their physics, the one loop, and the bill as arrays."""
