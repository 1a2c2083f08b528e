"""What a user describes besides the tariff: the readings, and the equipment that is on offer.

These records are immutable. A record that users make checks its fields when it is made, so later
code need not check them again. Read the modules in this order:

1. `meters`: a fleet's readings, as the readers return them.
2. `battery`: how a battery behaves and what it costs.
3. `connection`: limits on import and export at a customer's meter.
4. `solar`: new solar that is on offer, and a made-up solar forecast.
5. `synthetic`: made-up readings for the demo and the examples.
6. `frozen_fields`: the helpers with which the records check their fields.
"""
