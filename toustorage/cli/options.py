"""Single options that several commands share, and the parsing of options' values.

Each alias is the type of a command's parameter. Typer names the flag after that parameter.
"""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from toustorage.errors import InputError

MeterPaths = Annotated[list[str], Argument(metavar="METERS...", help="Meter files or folders.")]
TariffName = Annotated[
    str, Option("--tariff", help="A built-in tariff's name, or a TOML or URDB JSON file.")
]
EnergyOnly = Annotated[
    bool,
    Option(
        "--energy-only", help="Leave out a URDB record's tiers, demand charges and minimum bills."
    ),
]
SizingPath = Annotated[Path, Option(help="A sizing that `size --save` wrote.")]
TablePath = Annotated[
    Path | None, Option(help="Write the table to this .csv, .parquet or .xlsx file.")
]
ReportPath = Annotated[Path | None, Option(help="Write an HTML report to this file.")]
FixedCapacity = Annotated[
    str | None,
    Option(
        metavar="KWH|FILE",
        help="Evaluate this capacity instead of finding the best. A file has the columns customer "
        "and capacity_kwh.",
    ),
]
ChargingMode = Annotated[str, Option(help="The charging mode: immediate, spread or valley.")]
ControllerName = Annotated[
    str | None, Option(help="The controller: paper, adaptive, planner, or a plugin's.")
]
Seed = Annotated[int, Option(help="The seed of the random draws.")]


def flag_name(parameter: str) -> str:
    """The flag of a parameter, such as "--max-kw" for "max_kw"."""
    return f"--{parameter.replace('_', '-')}"


def parse_numbers(flag: str, texts: list[str] | None) -> list[float]:
    """The numbers of an option that may be repeated, or that may list them with commas."""
    texts = texts or []
    if any(_has_decimal_comma(text) for text in texts):
        raise InputError(f"{flag} takes a point as the decimal mark, as in 0.12.")
    try:
        return [float(number) for text in texts for number in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers such as 0.12, not {' '.join(texts)!r}.") from None


def parse_number_or_path(flag: str, text: str | None) -> float | Path | None:
    """The value of an option that takes either one number or a file."""
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        # "13,5" and "13.5 kWh" are meant as numbers, and not as the names of files.
        if re.fullmatch(r"[\d,.]+\s*(kwh?)?", text, re.IGNORECASE):
            raise InputError(
                f"{flag} takes a file, or a number such as 13.5, not {text!r}."
            ) from None
        return Path(text)


def _has_decimal_comma(text: str) -> bool:
    """Whether a list looks like a number such as "1,05" or "0,12". "0,1" counts as a list."""
    has_leading_zero = any(
        number.startswith("0") and number[1:2].isdigit() for number in text.split(",")
    )
    is_fraction = text.startswith("0,") and "." not in text and text != "0,1"
    return has_leading_zero or is_fraction
