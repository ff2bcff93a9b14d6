"""PowerModels' JSON, with the switch status that powerio passes over."""

import json
from pathlib import Path

import powerio

from torchlmb.network.formats.case import Case
from torchlmb.network.formats.exchange import from_module


def read_powermodels(module: powerio.PioModule, text: str, path: Path) -> Case:
    """Switches follow the branches."""
    case = from_module(module, path)
    if module.value.n_switches:
        switches = sorted(
            json.loads(text)["switch"].items(), key=lambda item: int(item[1].get("index", item[0]))
        )
        case.column("branch", "BR_STATUS")[-len(switches) :] *= [row.get("status", 1) for _, row in switches]
    return case
