"""The loop that proposes rows, scores them and adds them to the table; and the choice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.policy import Policy
from toustorage.kernels import batch
from toustorage.sizing.purchase import annual_fixed_cost
from toustorage.sizing.search import proposers
from toustorage.sizing.search.candidates import (
    NO_RIVAL,
    Candidates,
    best_rows,
    highest_in_group,
    joined,
)
from toustorage.sizing.search.evaluator import compile_ahead, scored
from toustorage.sizing.search.market import Market
from toustorage.sizing.search.space import Scenario, Space, Style

_TIED_MONTH = 1e-3  # a lead below this share of the rival's mean monthly gain is a tie
# A tiny battery may pay only through the last few credits of this one year, so it must earn more.
# It is tiny below `_TINY_DAYS` times `Space.daily_kwh`. Its gain must then reach `_TINY_MARGIN`
# times its cost without the fixed part.
_TINY_DAYS, _TINY_MARGIN = 0.15, 1.5


class Choice(NamedTuple):
    """By customer: the best row, and what the other rows of its scenario showed."""

    best: Candidates
    policy: Policy  # with the params of the best rows
    break_even: Floats  # the highest cost per kWh and day at which a battery pays
    highest_annual_gain: Floats  # of any battery
    pays_before_fixed_cost: Bools  # whether any battery pays if the fixed cost is left out
    undecided_steps: Floats  # the highest count, in any row, of steps with a NaN setpoint


class Search:
    """The search for one controller and one market, on one chunk of customers.

    Each call of `explore` is a stage, which adds scenarios. `choose` then picks the best rows.
    """

    def __init__(self, policy: Policy, market: Market) -> None:
        self.policy, self.market = policy, market
        self._stages: list[Candidates] = []
        self._params: list[dict[str, Floats]] = []  # fitted, by scenario

    @property
    def table(self) -> Candidates:
        return joined(self._stages)

    def explore(self, scenarios: Sequence[Scenario]) -> list[int]:
        """Run one stage for these scenarios, and return the numbers that they get in the table.

        The proposers run first for the variants that start by themselves. They run again for the
        slow variants that take over a quicker variant's tuning.
        """
        space = Space(scenarios, self.policy, self.market)
        compile_ahead(space)
        table = space.blank(0)
        for turn in filter(
            np.any, [~space.follows, space.follows & space.eligible.any(axis=(1, 2))]
        ):
            for propose in proposers.ROUNDS:
                table = _extended(table, propose(table, space, turn), space)
        table = _extended(table, proposers.last_resorts(table, space), space)
        table = joined([table, scored(proposers.no_battery(table, space), space)])

        first = len(self._params)
        self._stages.append(table._replace(scenario=table.scenario + first))
        self._params += space.params
        self._settings = space.settings
        return list(range(first, len(self._params)))

    def choose(self, scenarios: Sequence[int], annual_net_of_solar: Floats | None = None) -> Choice:
        """Choose each customer's best row in these scenarios.

        `annual_net_of_solar` is the net saving of the solar alone, as (scenarios, customers). It is
        added to each row's net saving before the rows are compared.
        """
        table = self.table
        table = table.take(np.isin(table.scenario, scenarios))
        score = table.annual_net
        if annual_net_of_solar is not None:
            score = score + annual_net_of_solar[table.scenario, table.customer]
        best = table.take(best_rows(table, table.customer, score))

        table = table.take(table.scenario == best.scenario[table.customer])
        is_battery = table.valid & (table.capacity_kwh > 0)

        def highest(values: Floats) -> Floats:
            by_customer = np.zeros(best.size)
            by_customer[table.customer] = highest_in_group(table.customer, values)
            return np.maximum(by_customer, 0)

        net_before_fixed = table.annual_net + annual_fixed_cost(self.market.battery)
        params = self._params_in(best.scenario) | batch.in_kernel_types(self._settings(best))
        return Choice(
            best,
            self.policy._replace(params=params),
            break_even=highest(table.break_even * is_battery),
            highest_annual_gain=highest(table.annual_gain * is_battery),
            pays_before_fixed_cost=highest(net_before_fixed * is_battery) > 0,
            undecided_steps=highest(table.earned.undecided_steps),
        )

    def _params_in(self, scenario: Ints) -> dict[str, Floats]:
        """Collect each customer's params from the scenario that was chosen for that customer.

        A scenario lacks the params that none of its variants reads. Those are filled with zeros.
        """
        params: dict[str, Floats] = {}
        for number in np.unique(scenario):
            for key, values in self._params[number].items():
                merged = params.setdefault(key, np.zeros_like(values))
                merged[..., scenario == number] = values[..., scenario == number]
        return params


def _extended(table: Candidates, proposed: Candidates, space: Space) -> Candidates:
    """Score the new rows and append them. Rows whose result may be luck are marked not valid."""
    if not proposed.size or not (rows := proposed.new_to(table)).size:
        return table
    rows = scored(rows, space)
    is_luck = (
        _won_by_few_months(rows, table, space)
        if space.bills_peaks
        else _lives_off_credits(rows, space)
    )
    return joined([table, rows._replace(valid=rows.valid & ~is_luck)])


def _won_by_few_months(rows: Candidates, table: Candidates, space: Space) -> Bools:
    """Mark the rows whose tuning does not beat its rival's in enough months.

    Peaks are few, so the best of many tunings is partly luck.

    A tuning may suit only the season with the dear charges, so each season of the tariff votes by
    itself. A season's lead counts only if the row wins more of its months than it loses. A
    season's loss always counts. The row is marked unless the sum over the seasons is positive.
    """
    has_rival = rows.rival != NO_RIVAL
    usual = table.monthly_gain[:, rows.rival[has_rival]]
    lead = rows.monthly_gain[:, has_rival] - usual
    tie = _TIED_MONTH * np.abs(usual).sum(axis=0) / np.maximum((usual != 0).sum(axis=0), 1)
    in_season = np.eye(12)[:, space.season_of_month]
    votes, season_lead = in_season @ (np.sign(lead) * (np.abs(lead) > tie)), in_season @ lead
    trusted_lead = np.where(votes > 0, season_lead, np.minimum(season_lead, 0)).sum(axis=0)
    is_luck = np.zeros(rows.size, bool)
    is_luck[has_rival] = trusted_lead <= 0
    return is_luck


def _lives_off_credits(rows: Candidates, space: Space) -> Bools:
    """Mark tiny batteries that barely pay, for `Style.SPARSE` and if any size can be had."""
    is_tiny = rows.capacity_kwh < _TINY_DAYS * space.daily_kwh[rows.scenario, rows.customer]
    capacity_cost = rows.annual_cost - annual_fixed_cost(space.battery)
    barely_pays = (rows.annual_gain > capacity_cost) & (
        rows.annual_gain < _TINY_MARGIN * capacity_cost
    )
    is_free_size = space.has_style(Style.SPARSE)[rows.variant] & space.market.any_size
    return np.asarray(is_tiny & barely_pays & is_free_size & (rows.capacity_kwh > 0))
