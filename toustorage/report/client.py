"""The page on one customer, written for a client who is no engineer.

The figures come from `studies/appraisal.py`. The page is about one *subject*: the system that the
sizing chose or, if none pays, the one that comes nearest.
"""

import math
from functools import partial

import pandas as pd

from toustorage.inputs.battery import has_idle_losses
from toustorage.readers.fleets import FleetSource
from toustorage.report import assumptions
from toustorage.report.figures import money
from toustorage.report.wording import Section, format_money
from toustorage.sizing import idle
from toustorage.sizing.sizing import Sizing
from toustorage.studies.appraisal import Appraisal, Appraiser, System

# By how much prices, and the sun, are moved to see whether the verdict holds.
_PRICE_CHANGE, _SUN_CHANGE = 0.2, 0.1
# In an outage, this share of the usual load is kept running.
_CRITICAL_SHARE = 0.5
_OUTAGE_HOURS = 1, 4, 8, 12, 24, 48
# An outage of some length counts as usually survived from this share on.
_USUALLY = 0.8
_NPV = "Net present value"


def sections(sizing: Sizing, meters: FleetSource) -> list[Section]:
    """The page's sections, or none if there is nothing that the customer could buy."""
    appraiser = Appraiser(sizing, meters)
    if not appraiser.choices:
        return []
    return _ClientPage(appraiser).sections()


class _ClientPage:
    def __init__(self, appraiser: Appraiser) -> None:
        self._appraiser, self._sizing = appraiser, appraiser.sizing
        self._subject = appraiser.chosen or appraiser.choices[0]
        self._currency = self._sizing.tariff.currency
        self._in_currency = f" Money is in {self._currency}." if self._currency else ""
        self._money = partial(format_money, currency=self._currency)

    def sections(self) -> list[Section]:
        operation = self._appraiser.operation(
            self._subject.system, _CRITICAL_SHARE, max(_OUTAGE_HOURS)
        )
        return [
            self._recommendation(),
            self._choices(),
            self._certainty(),
            self._cash_flow(),
            self._bills(operation.monthly_bills),
            self._outages(operation.survived),
        ]

    def _recommendation(self) -> Section:
        subject, sizing, money = self._subject, self._sizing, self._money
        name, npv = _in_words(subject.system), subject.npv()
        terms = f"costs {money(subject.price)} and saves {money(subject.first_saving)} a year"
        if self._appraiser.chosen and npv >= 0:
            sentences = [f"We recommend {name}, which {terms}."]
        elif self._appraiser.chosen:
            sentences = [f"We do not recommend {name}, which {terms}."]
        else:
            offers = "neither solar nor a battery pays" if sizing.solar else "no battery pays"
            sentences = [f"We recommend buying nothing, because {offers} at these prices."]
            if reason := sizing.table.reason.iloc[0]:
                sentences.append(f"For the battery, {reason}.")
            sentences.append(f"The rest of this page is about {name}, which {terms}.")
        payback_years = subject.payback_years()
        if math.isinf(payback_years):
            sentences.append("The savings do not repay the price within its life.")
        else:
            sentences.append(f"The savings repay the price in {payback_years:.1f} years.")
        sentences.append(
            f"Its net present value is {money(npv)}. That is what all the savings of its life are "
            f"worth today, at {sizing.battery.discount_rate:.1%} interest, less the price. A "
            "purchase pays if this value is above zero."
        )
        if (
            self._appraiser.chosen
            and subject.system.capacity_kwh
            and not has_idle_losses(sizing.battery)
        ):
            sentences.append(
                "The battery's own use of power is not counted, and would typically cost about "
                f"{money(idle.typical_cost(sizing))} a year."
            )
        return Section(
            f"Recommendation for {self._appraiser.customer}",
            " ".join(sentences),
            assumptions=assumptions.of_sizing(sizing),
            notes=sizing.notes,
            highlights={
                "Purchase price": money(subject.price),
                "Saving in the first year": money(subject.first_saving),
                "Payback": _payback(payback_years, " years"),
                _NPV: money(npv),
            },
        )

    def _choices(self) -> Section:
        choices, chosen = self._appraiser.choices, self._appraiser.chosen
        rows = {}
        for choice in choices:
            label = _as_label(choice.system)
            rows[f"{label} (recommended)" if choice is chosen and choice.npv() >= 0 else label] = {
                "Battery": _battery_size(choice),
                "Purchase price": _whole(choice.price),
                "Saving a year": _whole(choice.first_saving),
                "Payback (years)": _payback(choice.payback_years()),
                _NPV: _whole(choice.npv()),
            }
        paying_count = sum(choice.npv() > 0 for choice in choices)
        summary = (
            f"Purchases that were compared: {len(choices)}. "
            f"Of these, {paying_count or 'none'} would pay."
        )
        if chosen and choices[0].npv() > chosen.npv() + 0.01 * abs(chosen.npv()):
            summary += f" The highest net present value is that of {_in_words(choices[0].system)}."
        caption = "Prices are after any subsidy. Savings are those of the first year."
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("Purchase")
        return Section("The choices", summary, tables={caption + self._in_currency: table})

    def _certainty(self) -> Section:
        subject, appraiser = self._subject, self._appraiser
        low, high = appraiser.saving_range(subject)
        if math.isnan(low):
            sentences = ["The readings are too few to give a range for the saving."]
        else:
            sentences = [
                f"Use and weather vary, so expect a saving of {self._money(low)} to "
                f"{self._money(high)} in nine years out of ten, at today's prices."
            ]
        # By name: the appraisal, and the factors on its saving and on its price.
        cases: dict[str, tuple[Appraisal, float, float]] = {"As expected": (subject, 1, 1)}
        for sign, word in (-1, "lower"), (1, "higher"):
            factor, change = 1 + sign * _PRICE_CHANGE, f"{_PRICE_CHANGE:.0%} {word}"
            cases[f"Electricity prices {change}"] = subject, factor, 1
            cases[f"Purchase price {change}"] = subject, 1, factor
        if appraiser.has_sun and (subject.system.solar_kw or not self._sizing.solar):
            for sign, word in (-1, "less"), (1, "more"):
                under_other_sun = appraiser.appraise(subject.system, 1 + sign * _SUN_CHANGE)
                cases[f"{_SUN_CHANGE:.0%} {word} sun"] = under_other_sun, 1, 1
        rows = {
            name: {
                "Saving a year": _whole(saving_factor * case.first_saving),
                "Payback (years)": _payback(case.payback_years(saving_factor, price_factor)),
                _NPV: _whole(case.npv(saving_factor, price_factor)),
                "Does it pay?": "yes" if case.npv(saving_factor, price_factor) >= 0 else "no",
            }
            for name, (case, saving_factor, price_factor) in cases.items()
        }
        highest_price = subject.npv(price_factor=0)
        if highest_price > 0:
            sentences.append(f"It pays at any purchase price up to {self._money(highest_price)}.")
        caption = "Each row changes one thing. Electricity prices include those paid for exports."
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("What if")
        return Section(
            "How sure this is", " ".join(sentences), tables={caption + self._in_currency: table}
        )

    def _cash_flow(self) -> Section:
        subject, by_year = self._subject, self._subject.by_year
        income = by_year.saving - by_year.running_cost
        cash_flow = pd.concat([pd.Series([-subject.price]), income])
        present = by_year.present_saving - by_year.present_running_cost
        columns = {
            "Saving": by_year.saving,
            "Upkeep and wear": by_year.running_cost,
            "Cash flow": cash_flow,
            "Total so far": cash_flow.cumsum(),
            "Worth today": pd.concat([cash_flow[:1], present]),
        }
        if not by_year.running_cost.any():
            del columns["Upkeep and wear"]
        table = pd.DataFrame(columns).fillna(0).map(_whole).rename_axis("Year")
        summary = (
            f"After {len(by_year)} years, the savings less all costs come to "
            f"{self._money(cash_flow.sum())}, without interest."
        )
        system, solar = subject.system, self._sizing.solar
        if solar and system.solar_kw and system.capacity_kwh:
            summary += (
                f" The battery lasts {system.battery.life_years:g} years and the solar "
                f"{solar.life_years:g}. Neither is replaced."
            )
        caption = "Year 0 is the purchase. The last column adds up to the net present value."
        drawing = partial(money.cash_flow, cash_flow, self._currency)
        return Section(
            "Year by year",
            summary,
            figures={"The cash flow of each year, and the total so far.": drawing},
            tables={caption + self._in_currency: table},
        )

    def _bills(self, monthly_bills: pd.DataFrame) -> Section:
        before, after = map(self._money, monthly_bills.sum())
        first, last = monthly_bills.index[[0, -1]].strftime("%B %Y")
        summary = (
            f"For the readings from {first} to {last}, the bills come to {before} today, and would "
            f"have come to {after} with the purchase."
        )
        if self._sizing.tariff.events:
            summary += " The payments for events come on top, and are part of the saving above."
        drawing = partial(money.monthly_bills, monthly_bills, self._currency)
        return Section("The bill by month", summary, figures={"The bill of each month.": drawing})

    def _outages(self, survived: pd.Series) -> Section:
        system = self._subject.system
        if not system.capacity_kwh:
            summary = (
                "Solar without a battery gives no power in an outage: its inverter switches off."
            )
            return Section("Outages", summary)
        if survived.empty:
            return Section(
                "Outages", "The readings are too coarse to say how long the battery lasts."
            )
        usual_hours = max(survived.index[survived >= _USUALLY].tolist(), default=0)
        if not usual_hours:
            summary = "The battery is often nearly empty, and so does not reliably cover an outage."
        else:
            summary = (
                f"In at least {_USUALLY:.0%} of outages, the battery lasts for {usual_hours} "
                f"hour{'s' * (usual_hours != 1)}{' or more' * (usual_hours == len(survived))}."
            )
        summary += (
            f" That assumes that you then use {_CRITICAL_SHARE:.0%} of your usual power, and that "
            "the system is wired to run without the grid."
        )
        if not system.battery.reserve:
            summary += (
                " Keeping a part of the battery in reserve makes it last longer, but saves less."
            )
        shown = survived[survived.index.isin(_OUTAGE_HOURS)]
        columns = {f"{hours} h": [f"{share:.0%}"] for hours, share in shown.items()}
        table = pd.DataFrame(columns, pd.Index(["Outages survived"], name="Length"))
        return Section("Outages", summary, tables={"An outage may start at any time.": table})


def _in_words(system: System) -> str:
    """Such as "a battery of 5 kWh with 4.2 kW of solar"."""
    parts = []
    if system.product_name:
        parts.append(f"the battery “{system.product_name}”")
    elif system.capacity_kwh:
        parts.append(f"a battery of {_size(system.capacity_kwh)} kWh")
    if system.solar_kw:
        parts.append(f"{_size(system.solar_kw)} kW of solar")
    return " with ".join(parts)


def _as_label(system: System) -> str:
    solar = f"{_size(system.solar_kw)} kW of solar"
    if not system.capacity_kwh:
        return f"{solar} alone"
    battery = system.product_name or f"Battery of {_size(system.capacity_kwh)} kWh"
    return f"{battery} with {solar}" if system.solar_kw else f"{battery} alone"


def _battery_size(appraisal: Appraisal) -> str:
    capacity_kwh = appraisal.system.capacity_kwh
    if not capacity_kwh:
        return "none"
    power = "" if math.isinf(appraisal.power_kw) else f", {_size(appraisal.power_kw)} kW"
    return f"{_size(capacity_kwh)} kWh{power}"


def _size(size: float) -> str:
    return f"{size:,.0f}" if size >= 100 else f"{size:.3g}"


def _whole(amount: float) -> str:
    return f"{round(amount):,}"


def _payback(years: float, unit: str = "") -> str:
    return "not in its life" if math.isinf(years) else f"{years:.1f}{unit}"
