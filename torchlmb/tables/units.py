"""The units that a table gives its columns. None is converted, so each must be the one that is wanted."""

import re
import unicodedata
from collections.abc import Collection, Iterable

from torchlmb.tables.names import name_key, plain_spaces
from torchlmb.tables.notation import CURRENCY, is_missing, is_number

# In this order, each pattern is replaced by its usual spelling.
_SPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), usual)
    for pattern, usual in {
        rf"{CURRENCY}|dollars?|pounds|euros?": "$",
        r" ?/ ?| per | an? ": "/",
        r"/(?:yr|y|a|annum)$": "/year",
        r"/mo$": "/month",
        r"/(?:hr|hour)$": "/h",
        r"^(?:¢|c|ct|cent)/": "cents/",
        r"^(?:megawatts?|mwh/h)$": "mw",
        r"^(?:°|(?:decimal )?deg(?:rees)?)(?: ?[ne])?$": "degrees",
        r"^(?:#|no\.?|count|number)$": "households",
        r"^percent$": "%",
        r"^(?:tonnes?|tco2)/": "t/",
        r"[ ^]": "",
    }.items()
]
# What passes in a column whose reader names no unit.
_PLAIN = ("MW", "MWh", "degrees", "%", "households", "$/year", "t/MWh", "$/MWh")
_ANY = re.compile(
    r"(?:units?|[kmg]?wh?|[km]var?|p\.?u\.?|rad(?:ians)?|degrees|thousands?|millions?|%|households"
    r"|k?\$k?|cents|t|kg|lbs?)(?:/.+)?"
)


def units_in(cells: list[str], labels: Collection[int]) -> tuple[str, ...]:
    """The cells of a row of units, without brackets and blank at `labels`. Of any other row, none."""
    bare = [plain_spaces(cell).strip("()[] ").removeprefix("in ") for cell in cells]
    units = tuple("" if at in labels or is_missing(unit) else unit for at, unit in enumerate(bare))
    if any(is_number(cell) or cell[:1].isdigit() for cell in cells):
        return ()
    known = [bool(_ANY.fullmatch(_spelling(unit))) for unit in units]
    # The first cell may say what the row is.
    unknown = sum(map(bool, units[1:])) - sum(known[1:])
    return units if sum(known) > unknown else ()


def wanted_units(names: Iterable[str]) -> dict[str, str]:
    """Where a reader knows a column as "cost ($/h)", its unit, by the key of its name with and without it."""
    found = filter(None, (re.fullmatch(r"(.+) \((.+)\)", name) for name in names))
    return {name_key(name): match[2] for match in found for name in (match[0], match[1])}


def fits(unit: str, wanted: Collection[str]) -> bool:
    """Whether `unit` is blank or one of `wanted`, which may be given without its "a year" or the like."""
    spellings = [_spelling(each) for each in wanted or _PLAIN]
    return not unit or _spelling(unit) in (*spellings, *(each.partition("/")[0] for each in spellings))


def _spelling(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit[:40]).casefold()
    for pattern, usual in _SPELLINGS:
        unit = pattern.sub(usual, unit)
    return unit
