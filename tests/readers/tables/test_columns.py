"""What each column is."""

import pytest
from helpers import lines


def test_names_stay_as_they_are(read):
    names = ["007", "7", "NA", "=1+1"]
    rows = " | ".join(f"{name},2024-01-01 0{hour}:00,1" for name in names for hour in (0, 1))
    assert read(f"customer,timestamp,kwh | {rows}").kwh.columns.tolist() == names
    assert (
        read(
            f"timestamp,{','.join(names)} | " + lines("2024-01-01", 2, "h", "1,2,3,4")
        ).kwh.columns.tolist()
        == names
    )


@pytest.mark.parametrize(
    "names",
    [
        ["load_1", "load_2"],
        ["home", "shop"],
        ["Solar home", "Cost centre"],
        ["A (kWh)", "B (kWh)"],
        ["1", "2"],
        ["Flat W", "Flat E"],
    ],
)
def test_wide_tables_whose_customers_sound_like_something_else(read, names):
    meters = read(f"timestamp,{','.join(names)} | " + lines("2024-01-01", 4, "30min", "0.5,1.5"))
    assert meters.kwh.sum().to_dict() == dict(zip(names, [2, 6], strict=True))


def test_a_meters_number_is_never_taken_for_readings(read):
    rows = " | ".join(f"571313100000000001;2024-01-15 0{hour}:00;0,5;KWH" for hour in (0, 1))
    assert read(f"Foo;Bar;Baz;Qux | {rows}").facts["import_kwh"] == 1


def test_naming_one_column_does_not_lose_the_export(read):
    text = "time,Raw kWh,Export kWh | " + lines("2024-01-15", 2, "h", "3,1")
    assert read(text, columns={"Raw kWh": "load"}).kwh.iloc[:, 0].tolist() == [2, 2]


def test_a_controlled_load_adds_to_the_general_one(read):
    text = "time,Usage (kWh),Controlled Load (kWh) | " + lines("2024-01-15", 2, "h", "3,1")
    assert read(text).kwh.iloc[:, 0].tolist() == [4, 4]
