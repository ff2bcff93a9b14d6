"""Read a network from a case file."""

import os
from pathlib import Path

import powerio

from torchlmb.errors import InputError
from torchlmb.network.grid import Network
from torchlmb.network.tables import from_tables


def read_network(path: str | os.PathLike[str]) -> Network:
    """Read a MATPOWER case."""
    path = Path(path)
    try:
        module = powerio.parse(path)
    except (OSError, powerio.PowerIOError) as error:
        raise InputError(f"{path}: {error}") from None
    if module.diagnostics:
        raise InputError(f"{path}: {module.diagnostics[0].message}")
    assert isinstance(module.value, powerio.BalancedNetwork)
    return Network(*from_tables(module.value.to_ppc(), str(path)), name=path.stem)
