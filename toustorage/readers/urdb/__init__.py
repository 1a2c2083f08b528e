"""Tariffs from the OpenEI Utility Rate Database (URDB), from its API or from its bulk download.

Start with `records.py`, which explains a record's layout and reads its fields. `conversion.py` then
makes a `Tariff` of a record, and calls `demand_charges.py` for the demand charges and ratchets.
"""
