"""PowerWorld's auxiliary files, with the fields that powerio passes over."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import powerio

from torchlmb.errors import listing
from torchlmb.network.formats.case import Case
from torchlmb.network.formats.exchange import from_module

_VALUE = re.compile(r'"((?:[^"]|"")*)"|//.*|([^\s,"]+)')
_SUBDATA = re.compile(r"<SUBDATA.*?</SUBDATA>", re.DOTALL | re.IGNORECASE)


def read_powerworld(module: powerio.PioModule, text: str, path: Path) -> Case:
    """A bus with no coordinates of its own takes its substation's."""
    case = from_module(module, path)
    sites = {_number(site, "number", "subnum"): _place(site) for site in _records(text, "Substation")}
    places: dict[float, tuple[float, float]] = {}
    for bus in _records(text, "Bus"):
        for place in (_place(bus), sites.get(_number(bus, "subnumber", "subnum"))):
            if place is not None:
                places.setdefault(_number(bus, "number", "busnum"), place)
    case.locations = np.array([places.get(bus, (np.nan, np.nan)) for bus in case.column("bus", "BUS_I")])
    behind_meter = [
        load.get("busnum")
        for load in _records(text, "Load")
        if abs(_number(load, "distmwinput", "distmw")) > 0 and load.get("diststatus", "").lower() != "open"
    ]
    if behind_meter:
        case.notices.append(
            f"distributed generation is not taken off the load at bus {listing(behind_meter)}"
        )
    return case


def _records(text: str, kind: str) -> Iterator[dict[str, str]]:
    """The rows of every section of one kind, under either style of header, by lower-case field name."""
    header = rf"^[ \t]*(?:{kind}\s*\(([^)]*)\)|DATA\s*\w*\s*\(\s*{kind}\s*,\s*\[([^\]]*)\][^)]*\))"
    for section in re.finditer(rf"{header}\s*\{{(.*?)^[ \t]*\}}", text, re.DOTALL | re.MULTILINE | re.I):
        names = [name.lower() for name in _split(section[1] or section[2] or "")]
        values = iter(_split(_SUBDATA.sub("", section[3])))
        for row in zip(*[values] * len(names), strict=False):
            yield dict(zip(names, row, strict=True))


def _split(text: str) -> list[str]:
    return [found[found.lastindex].strip() for found in _VALUE.finditer(text) if found.lastindex]


def _number(record: dict[str, str], *names: str) -> float:
    """The first of the named fields that holds a number, or NaN."""
    for name in names:
        try:
            return float(record.get(name, ""))
        except ValueError:
            continue
    return np.nan


def _place(record: dict[str, str]) -> tuple[float, float] | None:
    place = _number(record, "latitude", "latitude:1"), _number(record, "longitude", "longitude:1")
    return None if np.isnan(place).any() else place
