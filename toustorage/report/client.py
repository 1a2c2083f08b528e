"""The page on one customer, written for a client who is no engineer.

The figures come from `studies/appraisal.py`. The page is about one *subject*: the system that the
sizing chose or, if none pays, the best of the products or an example of a usual size.
"""

import math
from functools import partial

import pandas as pd

from toustorage.errors import first_few, how_many
from toustorage.inputs.battery import annuity_years, has_idle_losses
from toustorage.readers.fleets import FleetSource
from toustorage.report import assumptions
from toustorage.report.figures import money
from toustorage.report.wording import Section, format_money
from toustorage.sizing import idle
from toustorage.sizing.search import reasons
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
_SPACE = "\N{NO-BREAK SPACE}"
_DAYS_OF_ALL_SEASONS = 300
_WHOLE_MONTH_SHARE = 0.95  # of its hours that a month must have readings for, to pass as whole
_NOTABLE_SHARE = 0.01  # by which the bills' saving may differ from the yearly one without a word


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
        self._is_subsidised = bool(
            self._sizing.battery.subsidy or (self._sizing.solar and self._sizing.solar.subsidy)
        )
        self._after_subsidy = " after the subsidy" if self._is_subsidised else ""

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
        terms = (
            f"costs {money(subject.price)}{self._after_subsidy} and saves "
            f"{money(subject.first_saving)} a year"
        )
        if self._appraiser.chosen and npv >= 0:
            sentences = [f"We recommend {name}, which {terms}."]
        elif self._appraiser.chosen:
            sentences = [f"We do not recommend {name}, which {terms}."]
        else:
            offers = "neither solar nor a battery pays" if sizing.solar else "no battery pays"
            sentences = [f"We recommend buying nothing, because {offers} at these prices."]
            reason = sizing.table.reason.iloc[0]
            if reason and reason not in (reasons.TOO_DEAR, reasons.PRODUCTS_TOO_DEAR):
                sentences.append(f"No battery pays because {reason}.")
            sentences.append(
                f"As an example, the rest of this page is about {name}, which {terms}."
            )
        sentences += self._parts_of_price()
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
        if idle_cost := self._idle_cost():
            sentences.append(
                "The battery's own use of power is not counted, and would typically cost about "
                f"{money(idle_cost)} a year."
            )
            if 0 <= npv < idle_cost * annuity_years(sizing.battery):
                sentences.append("With that cost it would not pay, so ask the maker for figures.")
        example = {} if self._appraiser.chosen else {"The example": self._label(subject.system)}
        return Section(
            f"Recommendation for {self._appraiser.customer}",
            " ".join(sentences),
            assumptions=assumptions.of_sizing(sizing),
            notes=sizing.notes,
            highlights={
                **example,
                f"Purchase price{self._after_subsidy}": money(subject.price),
                "Saving in the first year": money(subject.first_saving),
                "Payback": _payback(payback_years, " years"),
                _NPV: money(npv),
            },
        )

    def _parts_of_price(self) -> list[str]:
        """What the battery and the solar each cost, unless the price says it all."""
        subject, solar = self._subject, self._sizing.solar
        parts = {
            "The battery": (subject.battery_price, self._sizing.battery.subsidy),
            "The solar": (subject.price - subject.battery_price, solar.subsidy if solar else 0),
        }
        if not (self._is_subsidised or all(price for price, _ in parts.values())):
            return []
        return [
            f"{name} costs {self._money(price / (1 - subsidy))}"
            + (f", of which you pay {self._money(price)}." if subsidy else ".")
            for name, (price, subsidy) in parts.items()
            if price
        ]

    def _idle_cost(self) -> float:
        """What typical idle losses would cost the chosen battery in a year, if none were given."""
        is_counted = has_idle_losses(self._sizing.battery)
        return 0 if is_counted or not self._appraiser.chosen else idle.typical_cost(self._sizing)

    def _label(self, system: System) -> str:
        solar = f"{_size(system.solar_kw)} kW of solar"
        if not system.capacity_kwh:
            return f"{solar} alone"
        battery = system.product_name or f"Battery of {_size(system.capacity_kwh)} kWh"
        if system.solar_kw:
            return f"{battery} with {solar}"
        return f"{battery} alone" if self._sizing.solar else battery

    def _choices(self) -> Section:
        choices, chosen = self._appraiser.choices, self._appraiser.chosen
        rows = {}
        for choice in choices:
            label = self._label(choice.system)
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
        sentences = self._range_sentences()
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
        for name, lost in self._doubts().items():
            cases[name] = subject, 1 - lost / subject.first_saving, 1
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
            sentences.append(
                f"It pays at any price up to {self._money(highest_price)}{self._after_subsidy}."
            )
        foresight_saving = self._sizing.table.iloc[0].get("foresight_net_saving", 0)
        if foresight_saving > 0:
            sentences.append(
                "With foresight of all use and prices, which no real battery has, the best "
                f"purchase would save {self._money(foresight_saving)} a year beyond its own cost."
            )
        caption = "Each row changes one thing. Electricity prices include those paid for exports."
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("What if")
        return Section(
            "How sure this is", " ".join(sentences), tables={caption + self._in_currency: table}
        )

    def _range_sentences(self) -> list[str]:
        if not self._subject.first_saving:
            return ["It saves nothing on the bill."]
        low, high = self._appraiser.saving_range(self._subject)
        day_count = len(self._appraiser.read_days)
        between = f"{self._money(low)} to {self._money(high)}"
        if math.isnan(low):
            sentences = ["The readings are too few to give a range for the saving."]
        elif day_count < _DAYS_OF_ALL_SEASONS:
            sentences = [f"If the whole year were like the readings, expect a saving of {between}."]
        else:
            sentences = [
                f"Use and weather vary, so expect a saving of {between} in nine years out of ten, "
                "at today's prices."
            ]
        if day_count < _DAYS_OF_ALL_SEASONS:
            sentences.append(
                f"But the readings cover only {day_count} days, and other seasons can differ "
                "greatly. Summer alone overstates what solar earns, and winter understates it."
            )
        if self._sizing.tariff.demand:
            sentences.append("The saving on demand charges rests on a few peaks, and so on luck.")
        return sentences

    def _doubts(self) -> dict[str, float]:
        """By the name of a row: the yearly saving that is lost under a stricter assumption."""
        row, doubts = self._sizing.table.iloc[0], {}
        if not self._appraiser.chosen or self._subject.first_saving <= 0:
            return {}
        if idle_cost := self._idle_cost():
            doubts["With the battery's own use of power"] = idle_cost
        if not math.isnan(row.get("holdout_net_saving", math.nan)):
            lost = row.annual_net_saving - row.holdout_net_saving
            doubts["As in a test on unseen readings"] = lost
        return doubts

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
            f"After {by_year.share_of_year.sum():g} years, the savings less all costs come to "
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
        before, after = map(self._money, monthly_bills[["before", "after"]].sum())
        days = self._appraiser.read_days
        first, last = (f"{day.day} {day:%B %Y}" for day in days[[0, -1]])
        summary = (
            f"For the readings from {first} to {last}, the bills come to {before} today, and would "
            f"have come to {after} with the purchase."
        )
        if self._sizing.tariff.events:
            summary += " The payments for events come on top, and are part of the saving above."
        elif self._differs_from_yearly(monthly_bills):
            summary += (
                " These bills start with an empty battery and with no earlier peaks or credits. "
                "The yearly saving is that of a battery which is already running, so it differs."
            )
        drawing = partial(money.monthly_bills, monthly_bills, self._currency)
        caption = "The bill of each month."
        partial_months = monthly_bills.index[monthly_bills.read_share < _WHOLE_MONTH_SHARE]
        if len(partial_months):
            names = first_few(month.strftime("%B %Y") for month in partial_months)
            caption += f" The readings cover only a part of {names}."
        return Section("The bill by month", summary, figures={caption: drawing})

    def _differs_from_yearly(self, monthly_bills: pd.DataFrame) -> bool:
        years = self._sizing.table.days_observed.iloc[0] / 365
        saving = (monthly_bills.before - monthly_bills.after).sum()
        return not math.isclose(saving, self._subject.first_saving * years, rel_tol=_NOTABLE_SHARE)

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
            length = how_many(usual_hours, "hour", "hours")
            if usual_hours == len(survived):
                length += " or more"
            summary = f"In at least {_USUALLY:.0%} of outages, the battery lasts for {length}."
        summary += (
            f" That assumes that you then use {_CRITICAL_SHARE:.0%} of your usual power, and that "
            "the system is wired to run without the grid."
        )
        if not system.battery.reserve:
            summary += (
                " Keeping a part of the battery in reserve makes it last longer, but saves less."
            )
        by_system = {self._label(system): survived}
        for other in (choice.system for choice in self._appraiser.choices):
            if other.product_name and other.solar_kw == system.solar_kw and other is not system:
                operation = self._appraiser.operation(other, _CRITICAL_SHARE, max(_OUTAGE_HOURS))
                by_system[self._label(other)] = operation.survived
        table = pd.DataFrame(by_system).filter(_OUTAGE_HOURS, axis=0).T.map("{:.0%}".format)
        table = table.rename(columns="{} h".format).rename_axis("Outages survived")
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


def _battery_size(appraisal: Appraisal) -> str:
    capacity_kwh = appraisal.system.capacity_kwh
    if not capacity_kwh:
        return "none"
    power = "" if math.isinf(appraisal.power_kw) else f", {_size(appraisal.power_kw)}{_SPACE}kW"
    return f"{_size(capacity_kwh)}{_SPACE}kWh{power}"


def _size(size: float) -> str:
    return f"{size:,.0f}" if size >= 100 else f"{size:.3g}"


def _whole(amount: float) -> str:
    return f"{round(amount):,}"


def _payback(years: float, unit: str = "") -> str:
    return "not in its life" if math.isinf(years) else f"{years:.1f}{unit}"
