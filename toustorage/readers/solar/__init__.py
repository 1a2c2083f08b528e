"""The yield of solar: the kWh that each installed kW gives in each step of the readings.

Start with `yields.py`, which has `solar_yield`. It gets a plant's power from `sources.py`, and lays
that power on the readings' steps. `sources.py` has a helper for each kind of source:

- `weather_files.py` reads a weather file, `daylight.py` checks its times against the sun, and
  `pvwatts.py` models a plant under that weather;
- `downloads.py` reads the output that PVWatts or PVGIS has already modelled;
- `series.py` reads a table of measured or forecast solar.
"""
