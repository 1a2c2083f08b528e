"""Tariffs: what they are made of, and what they charge in any time step.

The readers make a `Tariff` from a file, and the simulation bills readings with it. The TOML files
in this folder are the built-in tariffs. Read the modules in this order:

1. `tariff`: `Tariff` and `Window`, and the table of their prices.
2. `demand` and `series`: a tariff's demand charges, and its prices that change from day to day.
3. `periods`: the tariff's repeating week, cut into the periods that reservations refer to.
4. `timeline`: the tariff laid over the steps of some readings. `series_steps` does this for a
   price series.

The other modules serve those: `calendars` parses hours, days, months and holidays, `checks` checks
a tariff's fields, `file_keys` handles the keys of a tariff file, and `description` puts a tariff
into sentences.
"""
