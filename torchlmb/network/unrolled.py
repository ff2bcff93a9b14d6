"""A network over T periods as one network, whose periods are islands of each other.

Element e in period t stands at position e·T + t.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from torchlmb.network.grid import Floats, Network

_BUS_COLUMNS = ("bus", "from_bus", "to_bus")


@dataclass(frozen=True, eq=False, repr=False)
class Unrolled(Network):
    """`weights` (T,) are the periods' lengths over their mean."""

    weights: Floats = field(default_factory=lambda: np.ones(1))


def unrolled(network: Network, hours: Floats) -> Unrolled:
    """The network in each of these periods."""
    tables = (network.buses, network.generators, network.branches, network.dc_lines)
    buses, units, branches, links = (_repeated(table, len(hours)) for table in tables)
    return Unrolled(
        network.base_mva, buses, units, branches, links, network.name, weights=hours / hours.mean()
    )


def period_weights(network: Network) -> Floats:
    """(T,): what each period's cost counts for. An ordinary network has one period."""
    return network.weights if isinstance(network, Unrolled) else np.ones(1)


def _repeated(table: Any, periods: int) -> Any:
    columns: dict[str, Any] = {}
    for name in (each.name for each in fields(table)):
        column = getattr(table, name)
        if isinstance(column, tuple):
            columns[name] = tuple(each for each in column for _ in range(periods))
        elif name in _BUS_COLUMNS:
            columns[name] = (column[:, None] * periods + np.arange(periods)).ravel()
        else:
            columns[name] = np.repeat(column, periods)
    return replace(table, **columns)
