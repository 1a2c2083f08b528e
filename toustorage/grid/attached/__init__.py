"""Batteries put into a net, for pandapower's own time series."""
