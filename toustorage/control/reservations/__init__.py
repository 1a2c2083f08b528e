"""The paper's controller: levels of stored energy that repeat with the tariff's calendar.

A *reservation* is the energy to hold at the end of a period, for the dearer periods that follow.
`rules.py` says how a rule is asked for reservations, and `optimal.py` holds the shipped rules.
`tracking.py` follows them step by step, and `shortcut.py` gets the same totals faster.
"""
