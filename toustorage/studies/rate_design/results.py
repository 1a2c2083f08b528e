"""The tables of a comparison of tariffs, made from each tariff's outcome."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.sizing.sizing import Sizing
from toustorage.studies.rate_design import caveats
from toustorage.studies.rate_design.balancing import Balanced
from toustorage.studies.rate_design.outcomes import Outcome
from toustorage.studies.rate_design.utility import Utility
from toustorage.tariffs.tariff import Tariff

CURRENT = "current"
_NOTABLE_CHANGE = 0.005  # a customer who gains or loses less than half a cent does neither


@dataclass(frozen=True, eq=False, repr=False)
class TariffComparison:
    """What each of some tariffs leads to. `compare_tariffs` and `design_tariff` return one.

    Money is for a year. Sums count each customer by their weight. A column that ends in
    ``_before`` holds the figure before any customer has responded.

    Attributes
    ----------
    table : DataFrame
        A row for each tariff. The first is named ``"current"``. The columns are:

        - ``revenue``: the customers' bills, less the ``event_payments``.
        - ``costs``, ``margin``: the utility's costs, and the revenue less those.
        - ``peak_kw``: the highest import of all customers together.
        - ``batteries``, ``capacity_kwh``: how many batteries are bought, and their capacity.
        - ``battery_cost``, ``subsidy``: what the batteries cost their buyers, and others.
        - ``total_cost``: the sum of ``costs``, ``battery_cost`` and ``subsidy``.
        - ``winners``, ``losers``, ``mean_gain``, ``mean_loss``: the customers whose bill and
          battery together cost less or more than under the current tariff, and by how much. Those
          who buy and those who do not are counted apart.
        - ``price_factor``, ``added_fixed_per_day``: how balancing moved the tariff.
    customers : DataFrame
        A row for each tariff and customer. If only a share ``adoption`` of such customers buy the
        battery, the figures are means over those who buy and those who do not. The columns are:

        - ``weight``, ``adoption``, ``capacity_kwh``, ``annual_battery_cost``, and any ``group``.
        - ``annual_bill``, ``annual_bill_before``: the bill, less any payments for events.
        - ``bill_change``, ``cost_change``: against the current tariff, the change in the bill,
          and in the bill plus the battery's cost.
        - ``marginal_cost``: the cost of the customer's energy, and of their kW at the peak.
        - ``alignment_per_customer``, ``alignment_per_kwh``: the bill, less the marginal cost and
          the customer's share of the margin. The margin is shared equally, or by kWh.
    groups : DataFrame
        For each tariff and group: its ``customers``, ``batteries``, ``winners`` and ``losers``,
        and the means of the customers' money. It is empty if no groups were given.
    tariffs : dict of Tariff
        By name, each tariff after balancing.
    sizings : dict of Sizing
        By name, the batteries that pay under each tariff. It is empty without a battery on offer.
    import_kw : DataFrame
        The import of all customers together, by time and tariff.
    import_kw_before : Series
        The same without batteries.
    assumptions : tuple of str
        The terms of the study in sentences: the costs, the response and the balancing.
    notes : tuple of str
        What was left out, and what bears on how far the figures can be trusted.
    trials : DataFrame
        After `design_tariff`, a row for each trial, with its numbers before any balancing, and
        its ``total_cost``, ``margin``, ``peak_kw`` and ``batteries``.

    Examples
    --------
    >>> import pandas as pd
    >>> import toustorage as ts
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-01-06", periods=168, freq="h"))
    >>> ts.compare_tariffs(kwh, ts.Tariff(price=0.25), {"dearer": ts.Tariff(price=0.3)})
    TariffComparison(current, dearer)
    """

    table: pd.DataFrame
    customers: pd.DataFrame
    groups: pd.DataFrame
    tariffs: dict[str, Tariff]
    sizings: dict[str, Sizing]
    import_kw: pd.DataFrame
    import_kw_before: pd.Series
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    trials: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return f"TariffComparison({', '.join(map(str, self.tariffs))})"


class _TariffResult(NamedTuple):
    row: dict[str, float]
    customers: pd.DataFrame


def comparison_of(
    utility: Utility,
    by_name: Mapping[str, Balanced],
    balance: str | None,
    groups: pd.Series | None,
    notes: list[str],
) -> TariffComparison:
    """The tables for some tariffs, among which is `CURRENT`."""
    outcomes = {name: moved.outcome for name, moved in by_name.items()}
    current = outcomes[CURRENT]
    results = {name: _result(utility, moved, current) for name, moved in by_name.items()}

    today = results[CURRENT].customers
    rows = [
        result.row | _winners_and_losers(changes_by_decision(result.customers, today))
        for result in results.values()
    ]
    table = pd.DataFrame(rows, pd.Index(results, name="tariff"), dtype=float)
    table.attrs = {"currency": max(outcome.tariff.currency for outcome in outcomes.values())}
    customers = pd.concat(
        {name: result.customers for name, result in results.items()}, names=["tariff"]
    )
    by_group = pd.DataFrame()
    if groups is not None:
        labels = groups.reindex(customers.index.get_level_values("customer")).to_numpy()
        group_rows = {
            (name, label): _group_row(members.droplevel("tariff"), today)
            for (name, label), members in customers.groupby(["tariff", labels], sort=False)
        }
        by_group = pd.DataFrame(group_rows).T.rename_axis(["tariff", "group"])
        customers.insert(0, "group", labels)

    import_kw = {name: outcome.import_kw.to_numpy() for name, outcome in outcomes.items()}
    notes = [
        *notes,
        *(note for outcome in outcomes.values() for note in outcome.notes),
        *caveats.on_peak(utility),
        *caveats.on_costs(current),
        *caveats.on_days(outcomes),
    ]
    return TariffComparison(
        table=table,
        customers=customers,
        groups=by_group,
        tariffs={name: outcome.tariff for name, outcome in outcomes.items()},
        sizings={name: outcome.sizing for name, outcome in outcomes.items() if outcome.sizing},
        import_kw=pd.DataFrame(import_kw, utility.import_kw_before.index),
        import_kw_before=utility.import_kw_before,
        assumptions=caveats.assumptions(utility, balance),
        notes=tuple(dict.fromkeys(notes)),
    )


def _result(utility: Utility, moved: Balanced, current: Outcome) -> _TariffResult:
    after, before = moved.outcome, utility.before_response(moved.outcome.tariff)
    money, weight = after.customers, after.customers.weight
    marginal_cost = money.energy_cost
    if after.peak_per_kw_year and after.peak_kw:
        marginal_cost = marginal_cost + after.peak_per_kw_year * utility.kw_at_peak(after).fillna(0)
    # The margin pays for all that is not marginal, so it is the rest that customers share.
    unexplained = money.bill - marginal_cost
    margin = (weight * unexplained).sum()
    share_of_kwh = money.kwh.clip(lower=0) / (weight * money.kwh.clip(lower=0)).sum()
    bill_change = money.bill - current.customers.bill
    customers = pd.DataFrame({
        "weight": weight,
        "annual_bill": money.bill,
        "annual_bill_before": before.customers.bill,
        "bill_change": bill_change,
        "cost_change": bill_change + money.battery_cost - current.customers.battery_cost,
        "adoption": money.adoption,
        "capacity_kwh": money.capacity_kwh,
        "annual_battery_cost": money.battery_cost,
        "marginal_cost": marginal_cost,
        "alignment_per_customer": unexplained - margin / weight.sum(),
        "alignment_per_kwh": unexplained - margin * share_of_kwh,
    })  # fmt: skip

    figures = "revenue", "costs", "margin", "peak_kw"
    row = {
        **{name: getattr(after, name) for name in figures},
        "batteries": after.total("adoption"),
        "total_cost": after.total_cost,
        **{f"{name}_before": getattr(before, name) for name in figures},
        **{name: after.total(name) for name in ("capacity_kwh", "battery_cost", "subsidy")},
        "event_payments": after.total("event_payment"),
        "price_factor": moved.price_factor,
        "added_fixed_per_day": moved.added_fixed_per_day,
    }
    return _TariffResult(row, customers)


def changes_by_decision(customers: pd.DataFrame, today: pd.DataFrame) -> pd.DataFrame:
    """The `weight`, `bill_change` and `cost_change` of the buyers, and of the others.

    A customer's row under a proposal is a mean, which would hide that buyers gain while others
    lose. So each row is split four ways, by who buys under the proposal and under the current
    tariff. The keenest buyers under one tariff are taken to be the keenest under the other.
    """
    today = today.loc[customers.index]
    both = np.minimum(customers.adoption, today.adoption)
    share_by_decisions = {
        (True, True): both,
        (True, False): customers.adoption - both,
        (False, True): today.adoption - both,
        (False, False): 1 - np.maximum(customers.adoption, today.adoption),
    }
    parts = [
        (_payments(customers, buys) - _payments(today, buys_today))
        .add_suffix("_change")
        .assign(weight=share * customers.weight)
        for (buys, buys_today), share in share_by_decisions.items()
    ]
    changes = pd.concat(parts, ignore_index=True)
    return changes[changes.weight > 0]


def _payments(customers: pd.DataFrame, buys: bool) -> pd.DataFrame:
    """The `bill`, and the `cost` of bill and battery, of each customer who buys or does not."""
    per_buyer = buys / customers.adoption.where(customers.adoption > 0, np.inf)
    bill_effect = customers.annual_bill - customers.annual_bill_before
    bill = customers.annual_bill_before + per_buyer * bill_effect
    return pd.DataFrame({"bill": bill, "cost": bill + per_buyer * customers.annual_battery_cost})


def _winners_and_losers(changes: pd.DataFrame) -> dict[str, float]:
    figures = {}
    for sign, count, mean in (-1, "winners", "mean_gain"), (1, "losers", "mean_loss"):
        change = sign * changes.cost_change
        weight = changes.weight * (change > _NOTABLE_CHANGE)
        figures[count] = weight.sum()
        figures[mean] = np.average(change, weights=weight) if weight.any() else 0.0
    return figures


def _group_row(members: pd.DataFrame, today: pd.DataFrame) -> dict[str, float]:
    weight = members.weight
    money = members.filter(regex="^annual_bill$|_change$|^alignment")
    counts = {"customers": weight.sum(), "batteries": weight @ members.adoption}
    means = weight @ money / (weight.sum() or np.nan)
    return {**counts, **means, **_winners_and_losers(changes_by_decision(members, today))}
