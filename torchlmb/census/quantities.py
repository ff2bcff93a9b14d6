"""Incomes, household counts and coordinates: their column names, the Census's codes, and their ranges."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from warnings import warn

import numpy as np

from torchlmb.census.variables import names_of, spellings
from torchlmb.errors import InputError, Notice, listing
from torchlmb.network.grid import Flags, Floats
from torchlmb.tables.notation import CURRENCY
from torchlmb.tables.table import Table

# In order of preference.
NAMES = {
    "income": (
        *("household_income", "median household income", "median income", "income"),
        *names_of("income"),
        *("medincome", "medinc", "hhincome", "med hh income", "median hh income", "mhi"),
    ),
    "households": (
        *("households", "total households", "households total", "number of households"),
        *(name for name in names_of("households") if not name.startswith("B25003")),
        "E_HH",
        *spellings("B25003_001"),
    ),
    "lat": ("lat", "latitude", "intptlat", "intptlat20", "intptlat10"),
    "lon": ("lon", "longitude", "long", "lng", "intptlong", "intptlon", "intptlon20", "intptlon10"),
}
MEAN = ("mean household income", "mean income", *names_of("mean"))
USE = ("household_kwh", "household_kwh (kWh/year)", "kwh per household")
# The sum of a place's household incomes.
AGGREGATE = ("aggregate household income", "aggregate income", *names_of("aggregate"))

# The Census API's codes for a suppressed estimate, and the CDC's.
_SENTINELS = [-111_111_111.0 * digit for digit in (2, 3, 5, 6, 8, 9)] + [-999.0]
_BOUND = re.compile(r"\$?(\d{1,3})[,. \xa0\u202f]?(\d{3}) ?[+-]")
_API_BOUNDS = {250_001.0: 250_000.0, 2_499.0: 2_500.0}


@dataclass(frozen=True, eq=False)
class Incomes:
    """(R,) $ a year, NaN where unknown, and whether each is only a bound."""

    values: Floats
    bounded: Flags


def read_incomes(table: Table, column: int) -> Incomes:
    """A column of yearly household incomes. Zero is left for the caller to judge."""
    bounds = [_BOUND.fullmatch(cell) for cell in table.text(column)]
    text = [b[1] + b[2] if b else cell for b, cell in zip(bounds, table.text(column), strict=True)]
    values = read_amounts(table.with_text(column, text), column, "$/year")
    bounded = np.array([bound is not None for bound in bounds], dtype=bool)
    for code, bound in _API_BOUNDS.items():
        bounded |= values == code
        values[values == code] = bound
    positive = values > 0
    if positive.any() and values[positive].max() < 1_000:
        index = int(positive.argmax())
        raise table.error(
            index, column, f"{text[index]!r} is too low: give incomes in dollars a year, not in thousands"
        )
    return Incomes(values, bounded)


def read_amounts(table: Table, column: int, unit: str = "households") -> Floats:
    """(R,) counts, dollars or kWh, none negative, NaN where unknown."""
    values = table.numbers(column, missing=True, size="large", unit=unit)
    values[np.isin(values, _SENTINELS)] = np.nan
    if (values < 0).any():
        index = int((values < 0).argmax())
        raise table.error(index, column, f"{table.text(column)[index]!r} is negative")
    return values


def check_coordinates(lat: Floats, lon: Floats, error: Callable[[int, str, str], InputError]) -> None:
    """Refuse what is not degrees. `error` takes the index, "lat" or "lon", and the cause."""
    # Nobody is billed south of 60°S, and that is where the eastern United States land when swapped.
    bad_lat, bad_lon = (lat > 90) | (lat < -60), np.abs(lon) > 180
    if not (bad_lat | bad_lon).any():
        return
    index = int((bad_lat | bad_lon).argmax())
    pair = f"latitude {lat[index]:g} with longitude {lon[index]:g}"
    if abs(lat[index]) <= 180 and abs(lon[index]) <= 90:
        raise error(index, "lat", f"{pair}: latitude and longitude look swapped")
    raise error(index, "lat" if bad_lat[index] else "lon", f"{pair} is out of range: give decimal degrees")


def currency_notices(table: Table, column: int) -> list[str]:
    """A word about incomes that are marked as other money than US dollars."""
    text = " ".join([table.header[column], *table.layout.units[column : column + 1], *table.text(column)])
    marks = sorted(set(re.findall(rf"(?<![A-Za-z]){CURRENCY}(?![A-Za-z])", text)) - {"$", "US$", "USD"})
    notice = f"incomes in {listing(marks)} are not converted: the case's costs must be in the same money"
    return [f"{table.path.name}: {notice}."] if marks else []


def bounds_notice(file: str, places: Sequence[object]) -> str:
    return (
        f"{file}: incomes that are only bounds, such as 250,000+ and 2,500-, were taken at the bound: "
        f"{len(places):,} ({listing(places, 3)})."
    )


def announce(notices: Iterable[str]) -> None:
    """Warn of each notice, at the line that called the public function."""
    for notice in notices:
        warn(notice, Notice, stacklevel=3)
