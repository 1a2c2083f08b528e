"""The threshold below which the peak shaver tries to hold import, under one demand charge.

The threshold is the larger of what is billed already and a target. The target lies below the recent
peak by a *depth*, which is a share of how far the battery could lower that peak. A negative depth
lets charging raise the peak.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from toustorage.control.observation import Observation
from toustorage.control.shaver import stepped_fees
from toustorage.control.shaver.peaks import PeakState
from toustorage.kernels.platforms import barrier

# A charge on at least so many hours of a day is *wide*, and one on fewer is *narrow*.
_WIDE_HOURS = 12
# Under a wide charge, the battery must recharge below the threshold. So the threshold goes at most
# this share of the way from the peak down to the mean.
_DEEPEST_SHARE = 0.9
# A narrow charge takes little energy, so raising its threshold frees little. It rises this much
# less.
_NARROW_RISE = 0.3


class Threshold(NamedTuple):
    """A threshold that can still be raised, by a `rise` that is the same for all charges."""

    free_kw: Array  # billed already, so import up to here costs nothing more
    target_kw: Array
    kw_per_rise: Array
    kept_kwh: Array  # to keep in store whatever the forecast says
    exempt_kw: Array  # by hour ahead: 0 if import counts then, and else very much
    interval_steps: Array  # of the present averaging interval so far, including this one
    interval_sum_kw: Array  # the import of its earlier steps
    shaves: Array  # False for a negative depth

    def kw(self, rise: Array | float) -> Array:
        """The threshold, after it has been raised by `rise`."""
        return jnp.maximum(self.free_kw, self.target_kw + rise * self.kw_per_rise)

    def allowed_now_kw(self, rise: Array | float) -> Array:
        """The most import in this step that keeps the interval's mean below the threshold."""
        return self.kw(rise) * self.interval_steps - self.interval_sum_kw + self.exempt_kw[0]


def threshold(
    peaks: PeakState,
    now: Observation,
    charge: int,
    mean_kw: Array,
    hourly_kw: list[Array],
    exempt_kw: Array,
) -> Threshold:
    """The threshold of one charge, given mean demand and the demand of the hours ahead."""
    site, charges, hours = now.site, now.site.charges, now.site.clock.hours
    is_wide = charges.hours_a_day[charge] >= _WIDE_HOURS
    depth = jnp.where(is_wide, site.params["wide_depth"], site.params["narrow_depth"])

    counted_kw = (kw - exempt for kw, exempt in zip(hourly_kw, exempt_kw, strict=True))
    todays_peak_kw = barrier(reduce(jnp.maximum, counted_kw, peaks.demand_today_kw))
    highest_kw = jnp.maximum(peaks.recent_kw, todays_peak_kw)
    shavable_kw = jnp.where(is_wide, _DEEPEST_SHARE * (highest_kw - mean_kw), highest_kw)
    shavable_kw = jnp.clip(shavable_kw, 0, site.discharge_kwh / hours)
    # A target further below today's peak than the battery can reach would only waste energy.
    lowered_kw = jnp.maximum(peaks.recent_kw - depth * shavable_kw, todays_peak_kw - shavable_kw)
    raised_kw = highest_kw - depth * site.charge_kwh / hours
    target_kw = jnp.where(depth < 0, raised_kw, lowered_kw)
    kw_per_rise = jnp.where(is_wide, 1, _NARROW_RISE) * shavable_kw

    kept_kwh = 0 * shavable_kw
    if peaks.drawdowns:  # some charge of the tariff is a stepped fee
        tops_kw, rank = charges.tops_kw[charge], charges.rank[charge]
        top_kw, kept_kwh = stepped_fees.top_to_hold(
            now, peaks.drawdowns, tops_kw, peaks.owed_kw(rank), depth, is_averaged=rank[0] == 0
        )
        is_stepped = tops_kw.any()
        target_kw, kw_per_rise = jnp.where(is_stepped, top_kw, target_kw), kw_per_rise * ~is_stepped

    return Threshold(
        free_kw=barrier(_free_kw(peaks, now, charge)),
        target_kw=barrier(target_kw),
        kw_per_rise=barrier(kw_per_rise),
        kept_kwh=kept_kwh,
        exempt_kw=exempt_kw,
        interval_steps=now.ahead.steps_into_block[0, charge] + 1,
        interval_sum_kw=peaks.import_sum_kw,
        shaves=depth > 0,
    )


def _free_kw(peaks: PeakState, now: Observation, charge: int) -> Array:
    """The import up to which the charge would not rise."""
    site, charges = now.site, now.site.charges
    lowest_billed_kw = sum(
        peak_kw * charges.rank[charge, place] for place, peak_kw in enumerate(peaks.billed_kw)
    )
    free_kw = jnp.maximum(lowest_billed_kw, peaks.import_today_kw)
    free_kw = jnp.maximum(free_kw, charges.min_kw[charge])
    if "ratchet_kw" not in site.params:
        return free_kw
    # A ratchet bills other months' peaks, even if those were shaved at full power.
    ratchet_kw = site.params["ratchet_kw"][now.ahead.month[0], charge]
    shaved_off_kw = site.params["ratchet"][charge] * site.discharge_kwh / site.clock.hours
    return jnp.maximum(free_kw, ratchet_kw - shaved_off_kw)
