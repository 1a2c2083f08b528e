"""What one more kWh costs on the whole bill: its gradient, with the peaks held as they are."""

import jax
import jax.numpy as jnp
from jax import Array

from toustorage.inputs.connection import capped
from toustorage.simulation.bill.total import Billing
from toustorage.simulation.bill.usage import Usage


def shifts(billing: Billing, meter_kwh: Array, price: Array, export_price: Array) -> Array:
    """(steps, 2, customers): how much more than its price an import costs, or an export earns."""

    def total(import_kwh: Array, export_kwh: Array) -> Array:
        usage = Usage(billing.months, meter_kwh, price, export_price)
        usage.demand_kwh, usage.import_kwh, usage.export_kwh = drawn_kwh, import_kwh, export_kwh
        return jnp.asarray(billing.bills(usage).total.sum())

    drawn_kwh, sent_kwh = (jnp.where(kwh > 0, kwh, 0) for kwh in (meter_kwh, -meter_kwh))
    cost, lost = jax.grad(total, (0, 1))(drawn_kwh, sent_kwh)
    found = jnp.stack([cost - price[:, None], -lost - export_price[:, None]], axis=1)
    return jnp.where((meter_kwh == meter_kwh)[:, None], found, 0)


def mean_shifts(
    billing: Billing,
    readings: Array,
    columns: Array,
    max_export_kwh: Array | None,
    prices: tuple[Array, Array],
    served: Array,
    cell: Array,
    periods: int,
) -> Array:
    """(12, periods, 2, columns) of some columns of readings, with no import in `served` steps.

    `cell` numbers each step's month and period. One without readings is like its period's others.
    """
    meter_kwh = capped(readings[:, columns], max_export_kwh)
    meter_kwh = jnp.where(served[:, None] & (meter_kwh > 0), 0, meter_kwh)
    read = (meter_kwh == meter_kwh)[:, None].astype(meter_kwh.dtype)
    total, steps = (
        jax.ops.segment_sum(one, cell, 12 * periods).reshape(12, periods, *one.shape[1:])
        for one in (shifts(billing, meter_kwh, *prices), read)
    )
    otherwise = total.sum(axis=0) / jnp.maximum(steps.sum(axis=0), 1)
    return jnp.where(steps > 0, total / jnp.maximum(steps, 1), otherwise)
