"""Each customer's bill, to hold against the paper one."""

import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import first_few, warn
from toustorage.readers.fleets import FleetSource, read_meters
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.simulation.bill import total
from toustorage.simulation.bill.usage import Usage
from toustorage.simulation.rates import Pricing
from toustorage.sizing import accounts


def bill(meters: FleetSource, tariff: TariffSource) -> pd.DataFrame:
    """A row for each customer and month that has readings.

    The parts `energy` (less what exports earn), `demand`, `fixed` and `minimum` add up to `total`.
    A month that was observed in part counts for that share of its charges.
    """
    meters, tariff = read_meters(meters), read_tariff(tariff)
    times, minutes, names = meters.kwh.index, meters.interval_minutes, meters.kwh.columns
    pricing, status = (
        Pricing(tariff, times, minutes, repeats=False),
        accounts.statuses(meters, tariff),
    )
    notes = list(pricing.notes)
    accounts.refuse_if_none(pd.DataFrame({"status": status}, names))
    if (failed := status != accounts.OK).any():
        notes.append(
            f"No bill for {first_few(names[failed])}. {names[failed][0]}: {status[failed][0]}."
        )
    net_kwh = accounts.usable_kwh(meters, status, pricing.line)
    bills, hours = pricing.bills(net_kwh)
    import_kwh, export_kwh, peak_kw = pricing.by_month(net_kwh, _quantities)
    columns = {
        "days_observed": hours / 24,
        "import_kwh": import_kwh,
        "export_kwh": export_kwh,
        "peak_kw": peak_kw,
        **bills._asdict(),
        "total": bills.total,
    }
    index = pd.MultiIndex.from_product([names, pricing.layout.periods], names=["customer", "month"])
    table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    warn(notes := notes + total.notes(pricing.layout, hours))
    table.attrs = {"currency": tariff.currency, "notes": (*meters.notes, *notes)}
    return table[table.days_observed > 0]


def _quantities(billing: total.Billing, usage: Usage) -> list[Floats]:
    months = billing.months
    peak_kwh = months.by_month.take(months.by_day.take(usage.import_kwh).max(axis=1)).max(axis=1)
    return [*map(months.sums, (usage.import_kwh, usage.export_kwh)), peak_kwh / months.step_hours]
