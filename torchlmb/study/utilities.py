"""Which utility serves each bus, from a table."""

import warnings

import numpy as np

from torchlmb.census.buses import BUS_COLUMNS, bus_positions
from torchlmb.census.quantities import announce
from torchlmb.errors import InputError, Notice, listing
from torchlmb.network.grid import Floats, Network
from torchlmb.tables.table import read_table
from torchlmb.tables.text import FilePath

_UTILITY = ("utility", "utility name", "utility id")
_COST = ("operating_cost", "operating_cost ($/h)")


def read_utilities(
    path: FilePath, network: Network, *, decimal: str | None
) -> tuple[list[str], Floats | None]:
    """Each bus's utility, and its operating cost (N,) in $/h if the table has that column."""
    table = read_table(path, expect=(*BUS_COLUMNS, *_UTILITY, *_COST), decimal=decimal)
    position, column = bus_positions(table, network), table.column(*_UTILITY)
    if len(absent := np.delete(network.bus_ids, position)):
        raise InputError(f"{table.path} has no row for bus {listing(absent)}; every bus needs a utility")
    # A slip of the shift key must not found a second utility, with a rate of its own.
    spellings: dict[str, str] = {}
    names = [spellings.setdefault(" ".join(cell.casefold().split()), cell) for cell in table.text(column)]
    if "" in names:
        raise table.error(names.index(""), column, "it is empty; every bus needs a utility")
    announce(table.notices)
    order, cost = np.argsort(position), table.find(*_COST)
    if cost is None and (unused := [name for name in table.header if "cost" in name.casefold()]):
        message = f"{table.path.name}: column {unused[0]!r} is not used; name it operating_cost, in $/h."
        warnings.warn(message, Notice, stacklevel=2)
    return [names[row] for row in order], None if cost is None else table.numbers(cost)[order]
