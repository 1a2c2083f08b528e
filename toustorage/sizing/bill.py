"""The public `bill`: each customer's bill by month, to compare with the one from the utility."""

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
    """Work out each customer's bill, month by month.

    Parameters
    ----------
    meters : Meters, DataFrame, path or list of paths
        The readings: the result of `read_meters`, or a table, files or a folder that it can read.
    tariff : Tariff, str, path or mapping
        A tariff, the name of a built-in one, a tariff file, or a mapping with a file's keys.

    Returns
    -------
    pandas.DataFrame
        A row for each customer and calendar month that has readings. Money is in the tariff's
        currency.

        - ``days_observed``, ``import_kwh``, ``export_kwh``: what the month's readings hold.
        - ``peak_kw``: the highest import of any one step.
        - ``energy``: the cost of imports, less what exports earn.
        - ``demand``: the demand charges.
        - ``fixed``: the fixed charge.
        - ``minimum``: what brings the other parts up to the minimum bill.
        - ``total``: the sum of those four parts.

    Notes
    -----
    A month that was observed in part counts for that share of its charges, tiers and minimum. The
    bill knows nothing of the months before the readings. Notes are in ``attrs["notes"]``.

    Examples
    --------
    >>> import pandas as pd
    >>> import toustorage as ts
    >>> times = pd.date_range("2025-02-01", periods=28 * 24, freq="h")
    >>> tariff = ts.Tariff(price=0.25, demand=[ts.Demand(price_per_kw=10)])
    >>> table = ts.bill(pd.DataFrame({"home": 1.0}, times), tariff)
    >>> table[["energy", "demand", "total"]].round(2).to_dict("records")
    [{'energy': 168.0, 'demand': 10.0, 'total': 178.0}]
    """
    meters, tariff = read_meters(meters), read_tariff(tariff)
    customers = meters.kwh.columns
    pricing = Pricing(tariff, meters.kwh.index, meters.interval_minutes, repeats=False)
    status, notes = accounts.statuses(meters, tariff), list(pricing.notes)
    accounts.refuse_if_none(pd.DataFrame({"status": status}, customers))
    if (has_failed := status != accounts.OK).any():
        failed, reason = customers[has_failed], status[has_failed][0]
        notes.append(f"No bill for {first_few(failed)}. {failed[0]}: {reason}.")

    net_kwh = accounts.usable_kwh(meters, status, pricing.timeline)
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
    months = pricing.layout.periods
    index = pd.MultiIndex.from_product([customers, months], names=["customer", "month"])
    table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
    notes += total.notes(pricing.layout, hours)
    warn(notes)
    table.attrs = {"currency": tariff.currency, "notes": (*meters.notes, *notes)}
    return table[table.days_observed > 0]


def _quantities(billing: total.Billing, usage: Usage) -> list[Floats]:
    """Each month's import, export and peak."""
    months = billing.months
    daily_peak_kwh = months.by_day.take(usage.import_kwh).max(axis=1)
    peak_kw = months.by_month.take(daily_peak_kwh).max(axis=1) / months.step_hours
    return [months.sums(usage.import_kwh), months.sums(usage.export_kwh), peak_kw]
