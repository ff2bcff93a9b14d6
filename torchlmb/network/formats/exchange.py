"""The formats of other tools, which powerio brings to one model. This turns that model into tables."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import powerio

from torchlmb.errors import InputError, listing
from torchlmb.network.formats.case import Case, tables_of

# Sections that hold nothing an OPF uses. Any other that powerio passes over is reported.
_HARMLESS = re.compile(
    r"Area|SuperArea|Zone|Owner|BalancingAuthority|Substation|PWCaseInformation|LimitSet|PostPowerFlowActions"
    r"|(Exciter|Governor|MachineModel|Stabilizer|PlantController|RatingSetName|Contingency|TS)\w*|\w*_Options\w*"
    r"|ZONE|OWNER|SUBSTATION|INTER-AREA TRANSFER|MULTI-SECTION LINE"
    r"|res_\w+|\w+_geodata|measurement"
)
_SECTION = re.compile(r"DATA (\w+) has \d+ row|PSS/E (.+?) section \(|`(\w+)` table ignored")


def from_module(module: powerio.PioModule, path: Path, *, handled: tuple[str, ...] = ()) -> Case:
    """The case in a parsed file. The caller reads the sections named in `handled` itself."""
    network = module.value
    if isinstance(network, powerio.TimeSeries):
        raise InputError(
            f"{path} holds time series: export one snapshot, with its values in the static tables"
        )
    if not isinstance(network, powerio.BalancedNetwork):
        raise InputError(f"{path} holds a {type(network).__name__}, not a balanced power network")
    case = Case(tables_of(network), _notices(module.diagnostics, handled))
    # Only the serialised form has the names and the places of the buses.
    document = powerio.serialize(powerio.PioModule.from_value(network)).artifacts[0].text
    buses = json.loads(document)["value"]["data"]["buses"]
    case.ppc["bus_name"] = [bus.get("name") or "" for bus in buses]
    places = [bus.get("location") or {} for bus in buses]
    locations = [[place.get("y", np.nan), place.get("x", np.nan)] for place in places]
    _sum_live_injections(case, network)
    for switch in network.switches:
        ends = {"F_BUS": switch["from_id"], "T_BUS": switch["to_id"]}
        case.add_row("branch", **ends, RATE_A=switch["thermal_rating"] or 0, BR_STATUS=switch["closed"])
    for transformer in network.transformers_3w:
        _add_star(case, transformer)
        locations.append([np.nan, np.nan])
    case.locations = np.array(locations, dtype=float).reshape(-1, 2)
    if stores := sum(store["in_service"] for store in network.storage):
        case.notices.append(f"storage is left out ({stores} in service)")
    return case


def _notices(diagnostics: list[powerio.Diagnostic], handled: tuple[str, ...]) -> list[str]:
    sections = []
    findings: dict[str, list[str]] = {}
    for diagnostic in diagnostics:
        if found := _SECTION.search(diagnostic.message):
            section = next(filter(None, found.groups()))
            if section not in handled and not _HARMLESS.fullmatch(section):
                sections.append(section)
        elif diagnostic.severity in ("warning", "error"):
            findings.setdefault(diagnostic.code, []).append(diagnostic.message)
    notices = [listing(messages, most=3) for messages in findings.values()]
    if sections:
        notices.append(f"these parts of the case are left out: {', '.join(sections)}")
    return notices


def _sum_live_injections(case: Case, network: powerio.BalancedNetwork) -> None:
    """`to_ppc` counts the loads and shunts that are switched off as well."""
    position = {bus: row for row, bus in enumerate(case.column("bus", "BUS_I"))}
    for elements, columns in (
        (network.loads, {"p": "PD", "q": "QD"}),
        (network.shunts, {"g": "GS", "b": "BS"}),
    ):
        live: list[Mapping[str, Any]] = [element for element in elements if element["in_service"]]
        rows = np.array([position[element["bus"]] for element in live], dtype=np.int64)
        for key, name in columns.items():
            case.column("bus", name)[:] = np.bincount(rows, [element[key] for element in live], len(position))


def _add_star(case: Case, transformer: Mapping[str, Any]) -> None:
    """Stand a three-winding transformer in as a new bus and a branch from each winding to it."""
    star = case.column("bus", "BUS_I").max() + 1
    live = np.logical_and(
        transformer["in_service"], transformer["extras"].get("winding_in_service", [True] * 3)
    )
    case.add_row("bus", BUS_I=star, BUS_TYPE=1 if live.any() else 4, BUS_AREA=1, VM=1, VMAX=1.1, VMIN=0.9)
    case.ppc["bus_name"].append(f"{transformer['name'] or 'transformer'} star point")
    pairs = np.array([complex(pair["r"], pair["x"]) for pair in transformer["z"]])  # 1–2, 2–3, 3–1
    legs = pairs.sum() / 2 - np.roll(pairs, -1)
    for winding, leg, closed in zip(transformer["windings"], legs, live, strict=True):
        case.add_row(
            "branch",
            F_BUS=winding["bus"],
            T_BUS=star,
            BR_R=leg.real,
            BR_X=leg.imag,
            RATE_A=winding["rate_a"],
            TAP=winding["tap"],
            SHIFT=winding["shift"],
            BR_STATUS=closed,
        )
