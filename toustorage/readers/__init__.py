"""Readers: they turn the user's files into readings, tariffs, prices and solar yields.

Start with `readings.py`, which says what a meter reader is given and what it returns. A meter file
then passes through these modules, in this order:

1. `fleets.py` has `read_meters` and `scan_meters`, and splits a fleet into groups of customers.
2. `meter_files.py` offers each file to the plugins. `folders.py` opens folders and archives.
3. `formats.py` is the shipped reader. It decodes text with `encodings.py`, and hands the file to
   `standards/` if the file follows a standard, and otherwise to `tables/`.
4. `assembly/` puts all files on one time axis, with the help of `clock_changes.py`.

A fleet that is too large for memory stays on disk. For that path, read `disk_fleets.py`,
`partitions.py`, `temporary_file.py` and `disk_groups.py`.

The other inputs can be read in any order:

- `tariff_files.py` reads tariffs, with `urdb/` for URDB records and `prices.py` for price series.
- `solar/` reads weather files and solar output.
- `nets.py` reads the profiles of a pandapower net, and `net_meters.py` turns them into readings.
- `lookup_tables.py` reads small tables, such as those of `capacities.py` and `schedules.py`.
"""
