"""Units, labels and registers."""

import pytest
from helpers import lines, series
from pytest import approx

import toustorage as ts


@pytest.mark.parametrize(("unit", "value"), [("kW", 1), ("kWh", 0.25), ("W", 1000), ("Wh", 250)])
def test_power_and_energy(read, unit, value):
    assert read(f"time,Load ({unit}) | " + lines("2024-01-01", 96, "15min", value)).facts[
        "import_kwh"
    ] == approx(24)


def test_the_unit_may_stand_in_each_rows_label(read):
    rows = " | ".join(f"2,Active Import (kW),2024-01-15 {time}" for time in ("00:30", "01:00"))
    assert series(read(f"Value,Type,End Time | {rows}")) == {"15 00:00": 1, "15 00:30": 1}


def test_labelled_rows_add_up_only_if_they_are_registers(read):
    def text(*labels):
        rows = (f"2024-01-15 0{hour}:00,{label},1" for hour in (0, 1) for label in labels)
        return " | ".join(["time,kind,kwh", *rows])

    assert read(text("Import day", "Import night")).facts["import_kwh"] == 4
    with pytest.raises(ts.InputError, match="same energy twice"):
        read(text("Import", "Import after balancing"))


def test_a_blank_register_is_unknown_and_not_zero(read):
    text = "time,Import T1 kWh,Import T2 kWh | " + lines(
        "2024-01-15", 4, "h", ["5000,4000", "5001,", "5002,4000", "5003,4001"]
    )
    assert list(series(read(text, cumulative=True)).values()) == [None, None, 2]
