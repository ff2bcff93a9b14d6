"""PowerModels' JSON, with the switch status that powerio passes over."""

import json
from pathlib import Path

import powerio

from torchlmb.errors import InputError, listing
from torchlmb.network.formats.case import Case
from torchlmb.network.formats.exchange import from_module


def read_powermodels(module: powerio.PioModule, text: str, path: Path) -> Case:
    """Switches follow the branches."""
    case = from_module(module, path)
    document = json.loads(text)
    if unknown := [key for key, load in document.get("load", {}).items() if load.get("pd") is None]:
        raise InputError(f"{path}: load {listing(unknown)}: pd is not a number")
    if module.value.n_switches:
        switches = sorted(document["switch"].items(), key=lambda item: int(item[1].get("index", item[0])))
        case.column("branch", "BR_STATUS")[-len(switches) :] *= [row.get("status", 1) for _, row in switches]
    return case
