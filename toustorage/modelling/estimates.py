"""`estimate_meters`: readings for customers of whom only the yearly total is known.

Each customer's readings take their shape from a standard profile, or from one *model*: a customer
of a sample of real meters, whose total is near theirs. A model that serves several customers is
copied by `copies.py`, so that their peaks coincide no more than those of real homes do.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.errors import CAUTION, InputError, first_few, number, option, warn
from toustorage.inputs.meters import Meters, hides_solar, positions, select, with_gaps_filled
from toustorage.modelling import copies, standard_profiles
from toustorage.readers import capacities
from toustorage.readers.fleets import FleetSource, in_memory, scan_meters
from toustorage.sizing.accounts import YEAR_HOURS
from toustorage.tariffs.calendars import steps_of

AnnualTotals: TypeAlias = pd.Series | pd.DataFrame | Mapping[Hashable, float] | str | PathLike[str]

# A model has at least this share of the readings of the sample's most complete customer.
_WELL_OBSERVED_SHARE = 0.9
# Models are ranked by the logarithm of the factor that they would be scaled by. Each earlier use of
# a model counts as so much more, and chance adds up to the second figure.
_PENALTY_PER_USE, _CHANCE_PENALTY = 0.25, 0.3
# A model that is scaled by more than this, either way, no longer shows a customer's own peaks.
_LARGE_FACTOR = 3
# A sample that is shorter than this misses some of the year's seasons.
_DAYS_FOR_A_YEAR = 330


_IMPLAUSIBLE_ANNUAL_KWH = 50  # a refrigerator alone uses more


def estimate_meters(
    annual_kwh: AnnualTotals,
    like: FleetSource | Mapping[Hashable, str],
    times: pd.DatetimeIndex | None = None,
    seed: int = 0,
) -> Meters:
    """Estimate readings from yearly totals, shaped like real meters or like a standard profile.

    Parameters
    ----------
    annual_kwh : pandas.Series, mapping, pandas.DataFrame or path
        Each customer's use in a year, in kWh. A table has the columns ``customer`` and
        ``annual_kwh``. A customer of the sample may have NaN, and then keeps the real readings.
    like : Meters, pandas.DataFrame, path, str or mapping
        A sample of real readings, in any form that `read_meters` takes. Or else a German standard
        profile: ``"H25"`` for homes, ``"G25"`` for businesses, ``"L25"`` for farms, and ``"P25"``
        or ``"S25"`` for homes with solar and with storage. A mapping gives a profile by customer.
    times : pandas.DatetimeIndex, optional
        The start of each step, for a standard profile. A sample brings its own times.
    seed : int, default 0
        The seed of the random choice among the sample's customers.

    Returns
    -------
    Meters
        Readings for each customer, which add up to ``annual_kwh`` over a whole year. Their
        ``notes`` call them estimated, and so do those of any sizing or study that uses them.

    Notes
    -----
    With a sample, each customer gets the scaled readings of a real customer of about the same
    total, so single homes keep realistic peaks. A customer who is in the sample keeps their own
    shape. Customers who export serve as a model only if their solar is recorded apart.

    A standard profile is the mean of many customers. It suits the peak of a hundred homes, but is
    far too low for the peak of one home or of a few.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025", "2026", freq="h", inclusive="left")
    >>> meters = ts.estimate_meters({"north": 3500, "south": 2000}, like="H25", times=times)
    >>> meters.kwh.sum().round().to_dict()
    {'north': 3500.0, 'south': 2000.0}
    """
    totals_kwh = read_totals(annual_kwh)
    names_by_customer = isinstance(like, Mapping) or (
        isinstance(like, pd.Series) and not isinstance(like.index, pd.DatetimeIndex)
    )
    if names_by_customer or is_profile_name(like):
        meters = _like_profiles(totals_kwh, like, times)
    elif times is not None:
        raise InputError("A sample brings its own times. Leave out times, or cut the sample.")
    else:
        seed = int(number("seed", seed, 0))
        meters = _like_sample(totals_kwh, in_memory(scan_meters(like)), seed)
    if (usual_kwh := totals_kwh.median()) < _IMPLAUSIBLE_ANNUAL_KWH:
        caution = f"{CAUTION}a usual customer's total is only {usual_kwh:g}. Give kWh, and not MWh."
        meters = replace(meters, assumptions=(*meters.assumptions, caution))
    warn(meters.notes)
    return meters


def is_profile_name(like: object) -> bool:
    """Whether `like` is meant as a standard profile, such as "H25" or "h0", and not as a file."""
    return isinstance(like, str) and len(like) <= len("H25") and not Path(like).exists()


def read_totals(annual_kwh: AnnualTotals) -> pd.Series:
    """The checked totals by customer, with NaN where none is given."""
    totals = capacities.as_series(annual_kwh, "annual_kwh")
    if totals is None or totals.empty:
        raise InputError(
            "annual_kwh must name its customers. Give a pandas Series or a dict by customer, or a "
            "table with the columns customer and annual_kwh."
        )
    capacities.refuse_repeated(totals.index, "annual_kwh")
    checked = [
        np.nan if pd.isna(total) else number(f"annual_kwh of {customer}", total, 0)
        for customer, total in totals.items()
    ]
    totals_kwh = pd.Series(checked, totals.index.rename("customer"), float)
    # A spreadsheet's row of sums would pass for one more customer, and double the demand.
    is_sum_of_others = np.isclose(2 * totals_kwh, totals_kwh.sum(), rtol=1e-4)
    is_called_sum = totals_kwh.index.astype(str).str.contains(r"(?i)total|sum|gesamt")
    if len(sum_rows := totals_kwh.index[is_sum_of_others & is_called_sum]):
        raise InputError(f"annual_kwh has a row {sum_rows[0]!r} that sums the others. Remove it.")
    return totals_kwh


def _like_profiles(totals_kwh: pd.Series, like: object, times: pd.DatetimeIndex | None) -> Meters:
    if times is None:
        raise InputError(
            'A standard profile needs times, such as pandas.date_range("2025", "2026", '
            'freq="15min", inclusive="left").'
        )
    times, minutes = steps_of(times)
    names = pd.Series(like, totals_kwh.index) if isinstance(like, str) else pd.Series(like)
    rows = positions(names.index, totals_kwh.index)
    if (rows < 0).any():
        raise InputError(f"like has no profile for {first_few(totals_kwh.index[rows < 0])}.")
    names = names.iloc[rows].astype(str).str.upper()
    shares = {name: standard_profiles.share_of_year(name, times, minutes) for name in set(names)}
    kwh = np.array([shares[name] for name in names]).T * totals_kwh.to_numpy()
    note = (
        f"{CAUTION}the readings of {totals_kwh.count():,} customers are estimated from yearly "
        f"totals, with the standard profile {first_few(sorted(shares))}. Such a profile is smooth, "
        "so the peaks of single homes and of short lines are too low, and a battery's saving is "
        "too certain."
    )
    return _as_meters(pd.DataFrame(kwh, times, totals_kwh.index), minutes, [note])


def _like_sample(totals_kwh: pd.Series, sample: Meters, seed: int) -> Meters:
    load_kwh = sample.kwh + sample.solar_kwh.reindex_like(sample.kwh).fillna(0)
    steps_per_year = YEAR_HOURS * 60 / sample.interval_minutes
    sample_totals_kwh = load_kwh.mean().to_numpy(float) * steps_per_year
    reading_counts = sample.kwh.count().to_numpy()
    is_model = (
        (reading_counts >= _WELL_OBSERVED_SHARE * reading_counts.max())
        & (sample_totals_kwh > 0)
        & ~hides_solar(sample)
    )
    if not is_model.any():
        raise InputError(
            "No customer of the sample can serve as a model: each exports, or uses nothing. Give "
            "readings of homes without solar, or with the solar in a column of its own."
        )
    models = replace(
        select(sample, np.flatnonzero(is_model)),
        kwh=load_kwh.loc[:, is_model],
        solar_kwh=pd.DataFrame(),
    )
    known_kwh = totals_kwh.dropna()
    columns = _chosen_models(known_kwh, models.kwh.columns, sample_totals_kwh[is_model], seed)
    # A customer who is their own model comes first, and so gets the readings as they are.
    is_other = positions(models.kwh.columns, known_kwh.index) != columns
    by_priority = pd.Series(columns).iloc[np.argsort(is_other, kind="stable")]
    numbers = by_priority.groupby(by_priority).cumcount().sort_index().to_numpy()
    copied_kwh = copies.Copier(models).net_kwh(columns, numbers)
    shapes_kwh = with_gaps_filled(pd.DataFrame(copied_kwh, sample.kwh.index, known_kwh.index))
    factors = known_kwh / (shapes_kwh.astype(float).mean() * steps_per_year)
    kwh = (shapes_kwh * factors).reindex(columns=totals_kwh.index)

    real_columns = positions(sample.kwh.columns, totals_kwh.index)
    is_real = totals_kwh.isna().to_numpy() & (real_columns >= 0)
    real = select(sample, real_columns[is_real])
    kwh.loc[:, is_real] = real.kwh.to_numpy()
    notes = [*sample.assumptions, *_sample_notes(factors, sample, int(is_model.sum()))]
    return replace(_as_meters(kwh, sample.interval_minutes, notes), solar_kwh=real.solar_kwh)


def _chosen_models(
    totals_kwh: pd.Series, model_names: pd.Index, model_totals_kwh: Floats, seed: int
) -> Ints:
    """By customer: the position of a model that has about the same total, and is seldom used."""
    random = np.random.default_rng(seed)
    columns = positions(model_names, totals_kwh.index)
    uses = np.bincount(columns[columns >= 0], minlength=len(model_names))
    log_totals = np.log(np.maximum(totals_kwh.to_numpy(), 1))
    for customer in random.permutation(np.flatnonzero(columns < 0)):
        penalty = np.abs(log_totals[customer] - np.log(model_totals_kwh))
        penalty += _PENALTY_PER_USE * uses + random.uniform(0, _CHANCE_PENALTY, len(uses))
        columns[customer] = penalty.argmin()
        uses[columns[customer]] += 1
    return columns


def _sample_notes(factors: pd.Series, sample: Meters, model_count: int) -> list[str]:
    notes = [
        f"{CAUTION}the readings of {len(factors):,} customers are estimated from yearly totals, "
        f"shaped like a sample of {model_count:,} meters. They are not what those customers drew."
    ]
    if left_out := sample.kwh.shape[1] - model_count:
        notes.append(
            f"Meters of the sample that served as no model, since they export or lack readings: "
            f"{left_out:,}."
        )
    is_far = (factors > _LARGE_FACTOR) | factors.between(0, 1 / _LARGE_FACTOR, "neither")
    if is_far.any():
        notes.append(
            f"The totals of {first_few(factors.index[is_far])} are unlike the sample's, so their "
            "estimated peaks are doubtful. Give a sample of such customers, or a standard profile."
        )
    days = len(sample.kwh) * sample.interval_minutes / 60 / 24
    if days < _DAYS_FOR_A_YEAR:
        notes.append(
            f"{CAUTION}the sample has only {days:.3g} days, which were scaled to the year's mean "
            "use. If they are of the season of highest use, the estimated readings are too low."
        )
    return notes


def _as_meters(kwh: pd.DataFrame, minutes: int, notes: list[str]) -> Meters:
    """The readings, with a fault for each customer who has none."""
    without_total = kwh.columns[kwh.isna().all()]
    if len(without_total) == kwh.shape[1]:
        raise InputError(f"No customer has a yearly total. Fill in {option('annual_kwh')}.")
    faults = {name: f"{name} has no yearly total. Fill in annual_kwh." for name in without_total}
    return Meters(kwh, minutes, pd.Series(minutes, kwh.columns), faults, tuple(notes))
