"""Marginal prices: the gradient of the whole bill in each step's energy, with the peaks held fixed.

A *shift* is a marginal price less the listed price. Controllers trade at shifted prices, and so do
the linear programs for perfect foresight.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from toustorage.inputs.connection import after_curtailment, export_kwh
from toustorage.simulation.bill.total import Billing
from toustorage.simulation.bill.usage import Usage


def shifts(billing: Billing, meter_kwh: Array, price: Array, export_price: Array) -> Array:
    """(steps, 2, customers): the shifts of the prices for import and for export."""
    metered_import_kwh = jnp.where(meter_kwh > 0, meter_kwh, 0)
    metered_export_kwh = jnp.where(-meter_kwh > 0, -meter_kwh, 0)

    def total(import_kwh: Array, export_kwh: Array) -> Array:
        usage = Usage(billing.months, meter_kwh, price, export_price)
        usage.import_kwh, usage.export_kwh = import_kwh, export_kwh
        usage.demand_kwh = metered_import_kwh
        return jnp.asarray(billing.bills(usage).total.sum())

    import_cost, export_cost = jax.grad(total, (0, 1))(metered_import_kwh, metered_export_kwh)
    by_step = jnp.stack(
        [import_cost - price[:, None], -export_cost - export_price[:, None]], axis=1
    )
    return jnp.where((meter_kwh == meter_kwh)[:, None], by_step, 0)


def mean_shifts(
    billing: Billing,
    readings: Array,
    columns: Array,
    connection: Mapping[str, Array],
    step_hours: float,
    prices: tuple[Array, Array],
    is_served: Array,
    cell_of_step: Array,
    periods: int,
) -> Array:
    """(12, periods, 2, columns): the mean shifts by month and billing period.

    They are for some `columns` of the readings, without the import of the steps that a battery
    `is_served` in. `cell_of_step` is month x periods + period. A cell without readings gets the
    mean of its period's other months.
    """
    _, export_price = prices
    max_export_kwh = export_kwh(connection, step_hours, export_price[:, None])
    meter_kwh = after_curtailment(readings[:, columns], max_export_kwh)
    meter_kwh = jnp.where(is_served[:, None] & (meter_kwh > 0), 0, meter_kwh)

    def by_cell(by_step: Array) -> Array:
        sums = jax.ops.segment_sum(by_step, cell_of_step, 12 * periods)
        return sums.reshape(12, periods, *by_step.shape[1:])

    counts = by_cell((meter_kwh == meter_kwh)[:, None].astype(meter_kwh.dtype))
    sums = by_cell(shifts(billing, meter_kwh, *prices))
    period_means = sums.sum(axis=0) / jnp.maximum(counts.sum(axis=0), 1)
    return jnp.where(counts > 0, sums / jnp.maximum(counts, 1), period_means)
