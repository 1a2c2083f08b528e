"""One known series, written in random combinations of the forms that meter files take."""

import csv
import io
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import quick_and_slow

import toustorage as ts

WORDS = [  # date, time, start, end, import, export
    ("Date", "Time", "Start", "End", "Consumption", "Export"),
    ("Datum", "Uhrzeit", "von", "bis", "Netzbezug", "Einspeisung"),
    ("Date", "Heure", "début", "fin", "Consommation", "Injection"),
    ("Fecha", "Hora", "inicio", "fin", "Consumo", "Excedentes"),
    ("Data", "Ora", "inizio", "fine", "Prelievo", "Immissione"),
    ("Datum", "Tijd", "van", "tot", "Afname", "Teruglevering"),
]
DAYS = [  # each spans a clock change, or leaves the order of day and month open, or neither
    ("2024-10-26", "Europe/Paris"),
    ("2024-03-30", "Europe/London"),
    ("2024-11-02", "America/Chicago"),
    ("2024-03-09", "America/Denver"),
    ("2024-12-30", "Asia/Kolkata"),
    ("2024-05-06", "Europe/Rome"),
]


def written(seed, path):
    """Write a file. Returns its net kWh, whether its dates are ambiguous, and options."""
    pick = random.Random(seed).choice
    (first, zone), minutes = pick(DAYS), pick([15, 30, 60])
    step, start = pd.Timedelta(minutes=minutes), pd.Timestamp(first)
    times = pd.date_range(start, start + pd.Timedelta(days=3), freq=step, tz=zone, inclusive="left")
    flows = np.random.default_rng(seed).integers(0, 1500, (2, len(times))) / 1000
    date, time, starts, ends, *names = pick(WORDS)
    changes = len(times) * minutes != 3 * 1440
    layout = pick(["import", "columns", "rows", "blocks"] + ["days"] * (not changes))
    if layout in ("import", "days"):
        flows, names = flows[:1], names[:1]
    unit, factor = pick([("kWh", 1), ("Wh", 1000), ("kW", 60 / minutes), ("W", 60_000 / minutes)])
    separator, workbook = pick(",;\t"), pick([False] * 5 + [True])
    comma = separator != "," and not workbook and pick([False, True])
    values = [
        [f"{one:g}".replace(".", "," if comma else ".") for one in flow * factor] for flow in flows
    ]

    date_form = pick(["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d %b %Y"])
    time_form = pick(["%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p"])
    form = pick(
        ["start", "end", "split", "both", "offset", "bare"] + ["numbered"] * (minutes == 60)
    )
    both = f"{date_form} {time_form}"
    elapsed = (times - times.normalize()) // step + 1
    stamps = {
        "start": {f"{date} {starts}": times.strftime(both)},
        "end": {f"{date} {ends}": (times + step).strftime(both)},
        "split": {date: times.strftime(date_form), time: times.strftime(time_form)},
        "both": {
            date: times.strftime(date_form),
            starts: times.strftime(time_form),
            ends: (times + step).strftime(time_form),
        },
        "offset": {date: [one.isoformat() for one in times]},
        "bare": {date: (times + pick([step, 0 * step])).strftime(both)},
        "numbered": {date: times.strftime(date_form), time: elapsed.astype(str)},
    }[form]
    order = pick([1, 1, -1])

    def block(columns):
        return [list(columns), *[list(row) for row in zip(*columns.values(), strict=True)][::order]]

    named = {f"{name} ({unit})": own for name, own in zip(names, values, strict=True)}
    if layout == "days":
        slots = times[: 1440 // minutes]
        head = pick([slots.strftime("%H:%M"), (slots + step).strftime("%H:%M")])
        by_day = np.reshape(values[0], (3, -1)).T
        rows = [
            [f"{names[0]} in {unit}"],
            *block(
                {
                    date: times[:: len(slots)].strftime(date_form),
                    **dict(zip(head, by_day, strict=True)),
                }
            ),
        ]
    elif layout == "rows":
        twice = {name: np.repeat(list(own), 2) for name, own in stamps.items()}
        rows = block(
            twice
            | {
                "Register": names * len(times),
                "Volume": np.ravel(values, "F"),
                "Unit": [unit] * 2 * len(times),
            }
        )
    elif layout == "blocks":
        rows = [row for name, own in named.items() for row in [*block(stamps | {name: own}), []]]
    else:
        rows = block(stamps | named)
    if pick([False, True]):
        rows = [["My energy data"], ["Created", "2025-01-15"], [], *rows, [], ["Total", "", "12"]]
    case = pick([str, str.upper, str.lower])
    rows = [[case(cell) for cell in row] for row in rows]

    if workbook:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        with path.open("wb") as file:
            book.save(file)
    else:
        text = io.StringIO()
        quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(
            text, delimiter=separator, quoting=quoting, lineterminator=pick(["\n", "\r\n"])
        ).writerows(rows)
        path.write_bytes(text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    ambiguous = "/" in date_form and start.day < 10 and (form != "offset" or layout == "days")
    # Numbered hours cannot show at which hour the clocks change.
    options = {"timezone": zone} if form == "numbered" or pick([False, False, True]) else {}
    return pd.Series(flows[0] - flows[1:].sum(axis=0), times.tz_localize(None)), ambiguous, options


@pytest.mark.parametrize("first_seed", quick_and_slow(range(0, 400, 100), [0]))
def test_the_series_comes_back_or_the_ambiguity_is_named(tmp_path, first_seed):
    for seed in range(first_seed, first_seed + 100):
        expected, ambiguous, options = written(seed, tmp_path / f"{seed}.dat")
        if ambiguous:
            with pytest.raises(ts.InputError, match="--date-order"):
                ts.read_meters(tmp_path / f"{seed}.dat")
            continue
        found = ts.read_meters(tmp_path / f"{seed}.dat", **options).kwh
        assert found.index.tz_localize(None).equals(expected.index), seed
        assert np.allclose(found.to_numpy().T, [expected]), seed


def cluttered(seed):
    """A home's table among redundant, irrelevant and unknown columns, and its net kWh."""
    pick, draw = random.Random(seed), np.random.default_rng(seed)
    minutes = pick.choice([15, 30, 60])
    times = pd.date_range("2024-06-10", periods=3 * 1440 // minutes, freq=f"{minutes}min")
    load = draw.integers(50, 900, len(times)) / 1000
    sun = np.maximum(np.sin((times.hour.to_numpy() - 6) / 12 * np.pi), 0)
    pv = (pick.choice([0, 3]) * sun * draw.uniform(0.5, 1, len(times))).round(3)
    drawn, sent = np.maximum(load - pv, 0), np.maximum(pv - load, 0)
    known = pick.choice([WORDS[pick.randrange(len(WORDS))][4:], ("Zorp A+", "Zorp A-")])
    names = [
        pick.choice([name, name, word]) for name, word in zip(known, ["Blip", "Blop"], strict=True)
    ]
    columns = {f"{names[0]} (kWh)": drawn} | ({f"{names[1]} (kWh)": sent} if pv.any() else {})
    share, day = draw.uniform(0.2, 0.8, len(times)), times.hour < 12
    extras = [
        {"Net (kWh)": drawn - sent},
        {f"{names[0]} (kW)": drawn * 60 / minutes},
        {f"{names[0]} L1 (kWh)": drawn * share, f"{names[0]} L2 (kWh)": drawn * (1 - share)},
        {f"{names[0]} T1 (kWh)": drawn * day, f"{names[0]} T2 (kWh)": drawn * ~day},
        {pick.choice(["Meter reading (kWh)", "Wibble (kWh)"]): 5000 + drawn.cumsum()},
        {"Daily sum (kWh)": pd.Series(drawn).groupby(times.date).transform("sum").to_numpy()},
        {"Oven (kWh)": drawn * share / 2},
        {"Solar (kWh)": pv},
        {"Leto": times.year, "Dan": times.day, "Ura": times.hour},
        {"Zaporedna": np.arange(len(times)), "Prazno": np.nan, "Stevec": 40112233},
        {"Lampotila": draw.normal(15, 4, len(times)), "Cost": drawn * 0.3},
    ]
    for extra in pick.sample(extras, pick.randint(1, 4)):
        columns |= extra
    order = pick.sample(list(columns), len(columns))
    return pd.DataFrame(columns, times.rename("Start"))[order].round(5), drawn - sent


def test_clutter_gives_the_series_or_a_message_and_never_another_series(tmp_path):
    refused = 0
    for seed in range(300):
        table, expected = cluttered(seed)
        table.to_csv(tmp_path / "home.csv")
        try:
            found = ts.read_meters(tmp_path / "home.csv").kwh
        except ts.InputError as error:
            assert "--column" in str(error), seed
            refused += 1
        else:
            assert found.shape[1] == 1, (seed, list(table))
            assert np.allclose(found.iloc[:, 0], expected, atol=1e-4), (seed, list(table))
    assert refused < 100
