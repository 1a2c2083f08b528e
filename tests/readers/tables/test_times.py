"""When readings were taken: clock changes, offsets and zones."""

import pytest
from helpers import lines


@pytest.mark.parametrize("second", [1, 3])
@pytest.mark.parametrize("options", [{}, {"timezone": "Europe/London"}])
def test_the_hour_that_repeats_counts_twice(read, second, options):
    day = "2024-10-27"
    meters = read(
        f"time,kwh | {day} 00:00,5 | {day} 01:00,1 | {day} 01:00,{second} | {day} 02:00,7",
        **options,
    )
    assert meters.kwh.iloc[:, 0].tolist() == [5, 1, second, 7]
    assert meters.kwh.index.hour.tolist() == [0, 1, 1, 2]


def test_a_file_that_repeats_itself_shows_no_clock_change(read):
    rows = lines("2024-10-27", 6, "h", 1)
    assert read(f"time,kwh | {rows} | {rows}").facts["import_kwh"] == 6


def test_numbered_hours_over_both_clock_changes(read):
    for day, count, hours in (
        ("27/10/2024", 25, [0, 1, 2, 2, 3]),
        ("31/03/2024", 23, [0, 1, 3, 4, 5]),
    ):
        rows = " | ".join(f"{day};{hour};{hour % 2}" for hour in range(1, count + 1))
        meters = read(f"Fecha;Hora;Consumo_kWh | {rows}", stamps="end")
        assert (meters.kwh.index.hour[:5].tolist(), meters.kwh.index.hour[-1], len(meters.kwh)) == (
            hours,
            23,
            count,
        )


def test_offsets_tell_the_repeated_hour_apart(read):
    meters = read("time,kwh | 2024-04-07T02:00+11:00,1 | 2024-04-07T02:00+10:00,1")
    assert (
        meters.facts["import_kwh"],
        meters.interval_minutes,
        meters.kwh.index.hour.tolist(),
    ) == (2, 60, [2, 2])


def test_a_zone_in_the_header_counts(read):
    meters = read("Start (UTC),kwh | " + lines("2024-07-01", 2, "h", 1), timezone="Europe/London")
    assert meters.facts["first_start"] == "2024-07-01T01:00:00"
