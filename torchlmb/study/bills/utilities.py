"""Which utility serves each bus, and on what terms, from a table."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchlmb.census.buses import BUS_COLUMNS, bus_positions
from torchlmb.census.quantities import announce
from torchlmb.errors import InputError, listing
from torchlmb.network.grid import Floats, Network
from torchlmb.study.bills.terms import BY_UTILITY, is_allowed, rule
from torchlmb.tables.notation import Size
from torchlmb.tables.table import Table, read_table
from torchlmb.tables.text import FilePath

_UTILITY = ("utility", "utility name", "utility id")
# Each column's unit, and a word that gives away an attempt at its name.
_COLUMNS = {
    "operating_cost": ("$/h", "cost"),
    "retail_price": ("cents/kWh", "price"),
    "fixed_charge": ("$/month", "charge"),
    "household_kwh": ("kWh/year", "kwh"),
}
_SIZES: dict[str, Size] = {"retail_price": "small", "fixed_charge": "small", "household_kwh": "large"}
_LEGAL_FORMS = frozenset(("the", "co", "company", "corp", "corporation", "inc", "llc", "ltd", "and"))


def read_utilities(path: FilePath, network: Network, *, decimal: str | None) -> pd.DataFrame:
    """By bus id: `utility`, and those of `operating_cost` and the terms of a utility that the table has."""
    names = {name: (name, f"{name} ({unit})") for name, (unit, _) in _COLUMNS.items()}
    expect = (*BUS_COLUMNS, *_UTILITY, *(each for both in names.values() for each in both))
    table = read_table(path, expect=expect, decimal=decimal)
    position, column = bus_positions(table, network), table.column(*_UTILITY)
    if len(absent := np.delete(network.bus_ids, position)):
        raise InputError(f"{table.path} has no row for bus {listing(absent)}; every bus needs a utility")
    utility = one_spelling(table.text(column))
    if "" in utility:
        raise table.error(utility.index(""), column, "it is empty; every bus needs a utility")

    frame, notices = pd.DataFrame({"utility": utility}), [*table.notices, *_alike(table, utility)]
    found = {name: table.find(*both) for name, both in names.items()}
    unused = [name for at, name in enumerate(table.header) if at not in found.values()]
    for name, (unit, word) in _COLUMNS.items():
        if (at := found[name]) is not None:
            frame[name] = _term(table, at, name, utility) if name in BY_UTILITY else table.numbers(at)
        elif near := next((each for each in unused if word in each.casefold()), None):
            notices.append(f"{table.path.name}: column {near!r} is not used; name it {name}, in {unit}.")
            unused.remove(near)
    announce(notices)
    return frame.iloc[np.argsort(position)].set_axis(pd.Index(network.bus_ids, name="bus"))


def one_spelling(names: Iterable[str]) -> list[str]:
    """Each name as it is first spelled. A slip of the shift key must not found a second group."""
    spellings: dict[str, str] = {}
    return [spellings.setdefault(" ".join(name.casefold().split()), name) for name in names]


def _term(table: Table, column: int, name: str, utility: list[str]) -> Floats:
    """A utility's term on all its rows. One of them may give it for the rest."""
    values = table.numbers(column, missing=True, size=_SIZES[name])
    given = ~np.isnan(values)
    if (wrong := given & ~is_allowed(values, BY_UTILITY[name])).any():
        raise table.error(int(wrong.argmax()), column, f"it must be {rule(BY_UTILITY[name])}")
    first = pd.Series(values).groupby(np.array(utility)).transform("first").to_numpy()
    if (wrong := given & (values != first)).any():
        row = int(wrong.argmax())
        raise table.error(row, column, f"{utility[row]!r} has {first[row]:g} above; a utility has one {name}")
    return first


def _alike(table: Table, utility: list[str]) -> list[str]:
    """Names that differ only in punctuation or legal form. Only the user knows whether they are one."""
    counts, by_key = Counter(utility), defaultdict(list)
    for name, count in counts.items():
        words = [
            word for word in re.findall(r"\w+", name.casefold().replace(".", "")) if word not in _LEGAL_FORMS
        ]
        key = "".join(word if word.isalpha() else f" {word} " for word in words)
        if any(map(str.isalpha, key)):
            by_key[key].append(f"{name!r} ({count:,} bus{'es' * (count > 1)})")
    return [
        f"{table.path.name}: these are counted as different utilities, though their names are nearly the "
        f"same: {listing(alike)}. Spell them alike if they are one."
        for alike in by_key.values()
        if len(alike) > 1
    ]
