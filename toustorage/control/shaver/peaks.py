"""What the peak shaver remembers under one demand charge: recent peaks, and those already billed.

*Demand* here is the customer's own, as if there were no battery. *Import* is what the meter saw.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from toustorage.control.observation import Observation, Site
from toustorage.control.shaver import stepped_fees
from toustorage.control.shaver.stepped_fees import Drawdown

# How far the recent peak moves toward a higher day's peak, and toward a lower one's. It falls more
# slowly, and hardly at all on a very low day, so that a weekend does not erase it.
_RISING_RATE, _FALLING_RATE = 0.3, 0.2


class PeakState(NamedTuple):
    """Saved nets rely on the order of its fields."""

    recent_kw: Array  # the peak of demand on a recent high day
    demand_today_kw: Array  # today's peak so far
    import_today_kw: Array
    demand_sum_kw: Array  # over the steps of the present averaging interval
    import_sum_kw: Array
    last_counts: Array  # whether the last reading counts; its import is known only one step later
    billed_kw: tuple[Array, ...]  # the bill's highest daily peaks of import so far, falling
    drawdowns: tuple[Drawdown, ...] = ()  # one for each step of a stepped fee

    @classmethod
    def first(cls, site: Site) -> Self:
        """Without any peak. The first day sets one, which beats a guess from another season."""
        zero, billed_peaks = jnp.zeros_like(site.capacity_kwh), site.charges.rank.shape[1]
        return cls(
            recent_kw=zero,
            demand_today_kw=zero,
            import_today_kw=zero,
            demand_sum_kw=zero,
            import_sum_kw=zero,
            last_counts=jnp.array(False),
            billed_kw=(zero,) * billed_peaks,
            drawdowns=(Drawdown.first(site.capacity_kwh),) * site.charges.tops_kw.shape[1],
        )

    def with_last_import(self, now: Observation, charge: int) -> Self:
        """Count the last step's import, and close any interval, day or bill that has ended."""
        site, ahead, since_reading = now.site, now.ahead, now.steps_since_reading
        is_new_interval = since_reading > ahead.steps_into_block[0, charge]
        is_new_day = since_reading > ahead.steps_into_day[0]
        is_new_bill = since_reading > ahead.steps_into_bill[0, charge]

        last_kw = jnp.maximum(now.last_meter_kwh, 0) / site.clock.hours
        import_sum_kw = self.import_sum_kw + jnp.where(self.last_counts, last_kw, 0)
        interval_kw = import_sum_kw * (1 / site.charges.block_steps[charge])
        import_today_kw = jnp.maximum(self.import_today_kw, interval_kw)

        recent_kw, today_kw = self.recent_kw, self.demand_today_kw
        falling_rate = _FALLING_RATE * today_kw / jnp.maximum(recent_kw, 1e-9)
        rate = jnp.where(today_kw > recent_kw, _RISING_RATE, falling_rate)
        moved_kw = jnp.where(recent_kw > 0, recent_kw + rate * (today_kw - recent_kw), today_kw)

        billed_kw = _with_peak(self.billed_kw, jnp.where(is_new_day, import_today_kw, 0))
        counts, tops_kw = ahead.counts[0, charge], site.charges.tops_kw[charge]
        return type(self)(
            recent_kw=jnp.where(is_new_day, moved_kw, recent_kw),
            demand_today_kw=jnp.where(is_new_day, 0, today_kw),
            import_today_kw=jnp.where(is_new_day, 0, import_today_kw),
            demand_sum_kw=jnp.where(is_new_interval, 0, self.demand_sum_kw),
            import_sum_kw=jnp.where(is_new_interval, 0, import_sum_kw),
            last_counts=counts,
            billed_kw=tuple(jnp.where(is_new_bill, 0, peak_kw) for peak_kw in billed_kw),
            drawdowns=tuple(
                stepped_fees.after_step(drawdown, now, top_kw, counts)
                for drawdown, top_kw in zip(self.drawdowns, tops_kw, strict=True)
            ),
        )

    def with_demand(self, now: Observation, charge: int) -> Self:
        """Count this step's demand. It comes after `with_last_import`."""
        now_kw = jnp.maximum(now.net_kwh, 0) / now.site.clock.hours
        sum_kw = self.demand_sum_kw + jnp.where(self.last_counts, now_kw, 0)
        interval_kw = sum_kw * (1 / now.site.charges.block_steps[charge])
        today_kw = jnp.maximum(self.demand_today_kw, interval_kw)
        return self._replace(demand_sum_kw=sum_kw, demand_today_kw=today_kw)

    def owed_kw(self, rank: Array) -> Array:
        """The least that will be billed: the mean of the highest days so far, including today."""
        count, total_kw = rank.argmax() + 1, jnp.zeros_like(self.recent_kw)
        for place, peak_kw in enumerate(_with_peak(self.billed_kw, self.import_today_kw)):
            total_kw += (place < count) * peak_kw
        return total_kw / count


def _with_peak(falling_kw: tuple[Array, ...], new_kw: Array) -> list[Array]:
    """Insert a peak into a falling list of peaks, and drop the lowest."""
    merged_kw = []
    for peak_kw in falling_kw:
        merged_kw.append(jnp.maximum(peak_kw, new_kw))
        new_kw = jnp.minimum(peak_kw, new_kw)
    return merged_kw
