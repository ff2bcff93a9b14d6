"""A user's own linear limits on flows and outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchlmb.errors import InputError, argument
from torchlmb.network.columns import as_floats
from torchlmb.network.grid import Floats, Network

_WEIGHED = {"flow": "branch", "generation": "generator"}


@dataclass(frozen=True, eq=False, init=False)
class Constraints:
    """L rows: flow·flows + generation·outputs ≤ maximum. Negate a row for a lower limit.

    Args:
        flow: (L, M) weights on the branches' flows, in MW from the first bus to the second.
        generation: (L, K) weights on the generators' outputs, in MW.
        maximum: (L,), or one number for all. The keyword `constraint_max` replaces it in a call.
        names: (L,), for messages and reports.
    """

    flow: Floats | None
    generation: Floats | None
    maximum: Floats
    names: tuple[str, ...] | None

    def __init__(
        self, *, flow: Any = None, generation: Any = None, maximum: Any, names: Sequence[str] | None = None
    ) -> None:
        given = {"flow": flow, "generation": generation}
        weights = {name: _weights(name, value) for name, value in given.items() if value is not None}
        if not weights:
            raise InputError("Constraints needs flow, generation or both")
        count, *others = (len(matrix) for matrix in weights.values())
        if others and others[0] != count:
            raise InputError(f"flow has {count} rows and generation has {others[0]}: each needs one a row")
        limit = as_floats(maximum, "maximum")
        if limit.shape not in ((), (count,)):
            raise InputError(f"maximum must have one value a row, ({count},), but has shape {limit.shape}")
        if names is not None:
            names = (names,) if isinstance(names, str) else tuple(map(str, names))
            if len(names) != count:
                raise InputError(f"names has {len(names)} entries for {count} rows")
        vars(self).update(given | weights, maximum=np.broadcast_to(limit, count).copy(), names=names)
        for row in np.flatnonzero(~(self.maximum > -np.inf)):
            raise InputError(f"maximum must be a number, but is {self.maximum[row]} at {self.name(row)}")
        for name, matrix in weights.items():
            for row, column in np.argwhere(~np.isfinite(matrix)):
                where = f"{_WEIGHED[name]} {column} of {self.name(row)}"
                raise InputError(f"{name} must be finite, but is {matrix[row, column]} at {where}")

    def name(self, row: int | np.integer) -> str:
        """A row as messages name it."""
        return f"constraint {row}" + ("" if self.names is None else f" ({self.names[row]})")

    def matrices(self, network: Network) -> list[sp.csr_array]:
        """The weights on flows (L, M) and on outputs (L, K), if they suit the network."""
        widths, found = (len(network.branches.limit), len(network.generators.bus)), []
        for (name, kind), width in zip(_WEIGHED.items(), widths, strict=True):
            matrix = getattr(self, name)
            if matrix is not None and matrix.shape[1] != width:
                rule = f": {name} must have {width} columns, one a {kind}, but has {matrix.shape[1]}"
                raise InputError(argument("constraints") + rule)
            found.append(sp.csr_array((len(self.maximum), width) if matrix is None else matrix))
        return found


def _weights(name: str, value: Any) -> Floats:
    matrix = np.atleast_2d(as_floats(value.toarray() if sp.issparse(value) else value, name))
    if matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix with a column a {_WEIGHED[name]}, not {matrix.shape}")
    return matrix
