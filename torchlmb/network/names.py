"""Elements as messages name them: by position, and by the ids of their buses."""

from collections.abc import Iterable

import numpy as np

from torchlmb.errors import element
from torchlmb.network.grid import Network
from torchlmb.network.unrolled import Unrolled, period_weights

Position = int | np.integer


def branch_name(network: Network, position: Position, *, timed: bool = True) -> str:
    ids, branches = network.bus_ids, network.branches
    ends = f" (bus {ids[branches.from_bus[position]]} to {ids[branches.to_bus[position]]})"
    return _element(network, "branch", position) + ends + when(network, position) * timed


def unit_name(network: Network, position: Position) -> str:
    bus = f" (bus {network.bus_ids[network.generators.bus[position]]})"
    return _element(network, "generator", position) + bus + when(network, position)


def when(network: Network, *positions: Position) -> str:
    """The periods that these elements stand for, if the network has any."""
    if not isinstance(network, Unrolled) or not positions:
        return ""
    periods, runs = np.unique(np.array(positions) % len(network.weights)), list[str]()
    for run in np.split(periods, np.flatnonzero(np.diff(periods) > 1) + 1):
        runs += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else map(str, run)
    listed = " and ".join(filter(None, (", ".join(runs[:-1]), runs[-1])))
    return f" in period{'s' * (len(periods) > 1)} {listed}"


def with_periods(network: Network, named: Iterable[tuple[str, Position | None]]) -> list[str]:
    """Each name once, followed by the periods of the positions that it comes with."""
    places: dict[str, list[Position]] = {}
    for name, position in named:
        places.setdefault(name, []).extend([] if position is None else [position])
    return [name + when(network, *positions) for name, positions in places.items()]


def _element(network: Network, kind: str, position: Position) -> str:
    return element(kind, int(position) // len(period_weights(network)))
