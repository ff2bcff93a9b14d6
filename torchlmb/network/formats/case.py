"""A case on its way from a file to a network, and the part of powerio that every format uses."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import powerio

from torchlmb.errors import InputError
from torchlmb.network.elements import Floats
from torchlmb.network.tables import HEADERS

# The largest public cases, of about 80,000 buses, take under 30 MB in MATPOWER's format.
SIZE_LIMIT = 256_000_000

# powerio's name for each column of MATPOWER's dcline table.
_DC_LINE = "from to in_service pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1"


@dataclass
class Case:
    """A PYPOWER case dict, not yet checked. A unit with no cost has a gencost row of zeros."""

    ppc: dict[str, Any]
    notices: list[str] = field(default_factory=list)
    locations: Floats | None = None  # (N, 2) latitude and longitude, NaN where unknown

    def column(self, table: str, name: str) -> Floats:
        """A view of one column, through which it can be edited."""
        return self.ppc[table][:, HEADERS[table].split().index(name)]

    def add_row(self, table: str, **values: float) -> None:
        """Append a row that is zero but for the named columns."""
        self.ppc[table] = np.pad(self.ppc[table], ((0, 1), (0, 0)))
        for name, value in values.items():
            self.column(table, name)[-1] = value


def parse(content: bytes | Path, format: str | None, source: Path) -> powerio.PioModule:
    """Parse a file's bytes or a folder. With no `format`, powerio goes by the name and the content."""
    try:
        return powerio.parse(content, format=format, name=source.name if isinstance(content, bytes) else None)
    except powerio.PowerIOError as error:
        reason = " ".join(re.sub(r"^[A-Z_.]+: ", "", str(error)).split())
        if format == "matpower":
            # powerio counts rows from 0, and MATLAB from 1.
            reason = re.sub(r"\brow (\d+)", lambda row: f"row {int(row[1]) + 1}", reason)
        raise InputError(f"{source}: {reason[:300]}") from None


def tables_of(network: powerio.BalancedNetwork) -> dict[str, Any]:
    """MATPOWER's tables, with the DC lines and the incomplete costs that `to_ppc` leaves out."""
    ppc = network.to_ppc()
    keys = _DC_LINE.split()
    lines = [[line[key] for key in keys] for line in network.hvdc]
    ppc["dcline"] = np.array(lines, dtype=float).reshape(-1, len(keys))
    if "gencost" not in ppc:
        costs = {row: unit["cost"] for row, unit in enumerate(network.generators) if unit["cost"]}
        width = max((len(cost["coeffs"]) for cost in costs.values()), default=1)
        ppc["gencost"] = np.zeros((len(ppc["gen"]), 4 + width))
        for row, cost in costs.items():
            values = [cost["model"], cost["startup"], cost["shutdown"], cost["ncost"], *cost["coeffs"]]
            ppc["gencost"][row, : len(values)] = values
    return ppc
