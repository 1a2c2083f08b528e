"""Scoring any rows of candidates: what each earns over its life, and what it costs.

Rows are replayed through `simulation/runs.py`, or by a variant's shortcut where that applies.
"""

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.control.policy import Policy, for_customers
from toustorage.inputs.battery import has_idle_losses
from toustorage.simulation import runs
from toustorage.simulation.physics import Hardware
from toustorage.simulation.runs import Batteries, BatteryRun, Earned
from toustorage.simulation.wraparound import overlapped
from toustorage.sizing.accounts import per_year
from toustorage.sizing.life import Life
from toustorage.sizing.purchase import C_RATE, Purchase
from toustorage.sizing.search.candidates import Candidates, rank_in_group
from toustorage.sizing.search.space import Space

_SHORTCUT_SIZES = 8  # sizes per customer in a call; fixed, so that one compiled program serves


def scored(rows: Candidates, space: Space) -> Candidates:
    """Return the rows with their earnings, annual gain, annual cost and break-even cost."""
    battery = space.battery
    earned, monthly_gain = _earned(rows, space)
    annual = np.nan_to_num(per_year(space.hours[rows.scenario, rows.customer]))
    divisor_kwh = np.where(rows.capacity_kwh > 0, rows.capacity_kwh, np.inf)
    life = Life(battery, cycles_per_year=earned.cycled_kwh * annual / divisor_kwh)
    # A faded battery earns what a smaller new one does.
    faded = rows.varied(capacity_kwh=rows.capacity_kwh * life.capacity_shares[1:])
    later, _ = _earned(faded, space)
    saving = np.vstack([earned.saving, later.saving.reshape(-1, rows.size)])
    cycled_kwh = np.vstack([earned.cycled_kwh, later.cycled_kwh.reshape(-1, rows.size)])
    annual_gain = annual * life.levelled_income(saving, battery.wear_cost_per_kwh * cycled_kwh)

    purchase = Purchase.of(battery, rows.capacity_kwh, space.settings(rows))
    left_for_capacity = (annual_gain - purchase.annual_cost_besides_capacity) / (
        1 - battery.subsidy
    )
    return rows._replace(
        annual_gain=annual_gain,
        annual_cost=purchase.annual_cost,
        break_even=left_for_capacity / 365 / divisor_kwh,
        earned=earned,
        monthly_gain=monthly_gain,
    )


def compile_ahead(space: Space) -> None:
    """Start compiling the variants that plan, which takes seconds."""
    for number, variant in enumerate(space.variants):
        if variant.plan and space.eligible[number].any():
            row = space.blank(1)
            row.variant[:] = number
            row.scenario[:], row.customer[:] = np.argwhere(space.eligible[number])[0]
            row.capacity_kwh[:], row.c_rate[:] = 1, 1
            row.tuning.T[:] = [*space.usual_tuning.values()]
            runs.compile_ahead(_run(row, space))


def _earned(rows: Candidates, space: Space) -> tuple[Earned, Floats]:
    """Return what each row earns in total and, under demand charges, its gain in each month.

    Rows take their variant's shortcut where it applies. The other rows are replayed together.
    """
    figures = np.zeros((len(Earned._fields), rows.size))
    monthly_gain = np.zeros((space.months, rows.size))
    replays: list[tuple[Ints, BatteryRun]] = []
    for scenario in np.unique(rows.scenario):
        is_left = (rows.scenario == scenario) & (rows.capacity_kwh > 0)
        for number, variant in enumerate(space.variants):
            of_variant = np.flatnonzero(is_left & (rows.variant == number))
            if variant.shortcut and len(of_variant):
                done, figures[:, done] = _by_shortcut(rows, of_variant, variant, space)
                is_left[done] = False
        if len(left := np.flatnonzero(is_left)):
            replays.append((left, _run(rows.take(left), space)))
    results = runs.totals([run for _, run in replays])
    for (positions, _), by_subperiod in zip(replays, results, strict=True):
        figures[:, positions] = by_subperiod.in_all()
        monthly_gain[:, positions] = by_subperiod.gain(space.battery)[: space.months]
    return Earned._make(figures), monthly_gain


def _run(rows: Candidates, space: Space) -> BatteryRun:
    """Describe the replay of these rows, which must all belong to one scenario."""
    scenario = rows.scenario[0]
    policy = for_customers(space.policy._replace(params=space.params[scenario]), rows.customer)
    policy = policy._replace(params={**policy.params, **space.settings(rows)})
    batteries = Batteries(rows.customer, rows.capacity_kwh)
    return BatteryRun(space.scenarios[scenario].fleet, policy, space.battery, batteries)


def _by_shortcut(
    rows: Candidates, positions: Ints, variant: Policy, space: Space
) -> tuple[Ints, Earned]:
    """Score rows by the variant's shortcut. Return the positions that it served and their earnings.

    The rows at `positions` must belong to one scenario. The shortcut needs a separable bill, a
    customer who never exports, and a battery without idle losses. Even then it may decline.
    """
    battery, scenario = space.battery, rows.scenario[positions[0]]
    fleet, calendar = space.scenarios[scenario].fleet, space.scenarios[0].fleet.pricing.calendar
    history = fleet.history
    is_plain = ~fleet.is_non_separable(battery) & ~history.exports & (not has_idle_losses(battery))
    positions = positions[is_plain[rows.customer[positions]]]
    earned = Earned.nothing(len(positions))
    if not len(positions) or not variant.shortcut:
        return positions, earned
    customer = rows.customer[positions]
    call, place = np.divmod(rank_in_group(customer), _SHORTCUT_SIZES)
    capacity_kwh, c_rate = np.zeros((2, call.max() + 1, _SHORTCUT_SIZES, fleet.customers))
    capacity_kwh[call, place, customer] = rows.capacity_kwh[positions]
    c_rate[call, place, customer] = rows.c_rate[positions]
    wraparound = fleet.wraparound()
    runs_twice = overlapped(history.starts, len(fleet.kept), wraparound.first, wraparound.stop)
    for number in range(len(capacity_kwh)):
        params = {**space.params[scenario], C_RATE: c_rate[number]}
        sites = Hardware.of(battery).sites(capacity_kwh[number], params, calendar.clock, None)
        if (figures := variant.shortcut(history, sites, runs_twice, wraparound.stop)) is None:
            return positions[:0], Earned.nothing(0)
        in_call = call == number
        saving, cycled_kwh = np.array(figures)[:, place[in_call], customer[in_call]]
        earned.saving[in_call], earned.cycled_kwh[in_call] = saving, cycled_kwh
    return positions, earned
