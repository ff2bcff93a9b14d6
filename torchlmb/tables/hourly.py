"""A system's load, a row a period, as ISOs and the EIA publish it."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from torchlmb.errors import InputError, listing, remedy
from torchlmb.tables.labels import LABELS, is_series, is_time
from torchlmb.tables.names import name_key
from torchlmb.tables.stream import Texts, read_labels, read_numbers
from torchlmb.tables.table import Floats
from torchlmb.tables.text import FilePath

# In order of preference, and without a unit: a series that its publisher has mended comes before the raw one.
SYSTEM_LOAD = (
    *("demand adjusted", "adjusted demand", "cleaned demand", "system load", "system demand", "total load"),
    *("total demand", "actual load", "actual total load", "integrated load", "demand", "load", "raw demand"),
    *("total", "ercot", "mw"),
)
# To find the header by. A single word, such as "Total", may as well label a row.
HEADER_NAMES = (*LABELS, *(name for name in SYSTEM_LOAD if " " in name))
_RANKS = {name_key(name): rank for rank, name in enumerate(SYSTEM_LOAD)}
_MW = re.compile(r"[(\[ _]mwh?(?![a-z])", re.IGNORECASE)
# What the EIA's form 930 holds beside demand.
_COMPANION = re.compile(r"forecast|netgeneration|interchange|imputed|sumvaliddibas")


@dataclass(frozen=True, eq=False)
class SystemLoad:
    """T periods in the file's order. An hour that repeats when the clocks go back is two of them."""

    load: Floats  # (T,) MW
    column: str
    labels: dict[str, list[str]]  # (T,) cells of each date, time or other label column, as written
    notices: tuple[str, ...]


def read_system_load(path: FilePath, column: str | None = None, *, decimal: str | None = None) -> SystemLoad:
    """Read the load in `column`. By default that is the one named like a system's load, or the only one."""
    expect = (*HEADER_NAMES, *([column] if column else []))
    header, labels = read_labels(path, expect=expect)
    numeric = [name for position, name in enumerate(header) if name and position not in labels]
    notices: tuple[str, ...] = ()
    if column is None:
        choices = system_columns(numeric) or (numeric if len(numeric) == 1 else [])
        if not choices:
            among = listing(map(repr, numeric or header))
            raise InputError(
                f"{path}: no column is named as the system's load, among {among}; "
                + remedy("profile_column", "name it with column=")
            )
        column = choices[0]
        if others := [name for name in numeric if name != column]:
            notices = (f"Load was read from column {column!r}, not {listing(map(repr, others), 4)}.",)
    elif column not in header:
        column = next((name for name in header if name_key(name) == name_key(column or "")), column)
    labels = tuple(position for position in labels if header[position] != column)
    stream = read_numbers(path, [column], labels=labels, expect=expect, decimal=decimal)
    ((load, cells),) = stream.labelled_blocks(stream.rows)
    names = [header[position] or "index" for position in labels]
    check_one_series(names, [cells], str(path))
    return SystemLoad(
        load[:, 0], column, dict(zip(names, cells.T.tolist(), strict=True)), stream.notices + notices
    )


def system_columns(names: Collection[str]) -> list[str]:
    """Those of `names` that stand for the whole system's load in MW, the best first."""
    ranks = {name: _RANKS.get(name_key(_MW.sub("", name))) for name in names}
    return sorted((name for name in names if ranks[name] is not None), key=lambda name: ranks[name] or 0)


def is_companion(name: str) -> bool:
    """Whether a column is a forecast or another series that is published beside a system's load."""
    return bool(_COMPANION.search(name_key(name)))


def check_one_series(names: Sequence[str], blocks: Iterable[Texts], where: str) -> None:
    """Refuse hours of several zones or authorities in one column, given blocks (B, L) of the labels."""
    seen: dict[int, dict[str, None]] = {column: {} for column, name in enumerate(names) if is_series(name)}
    if not seen or not any(map(is_time, names)):
        return
    for block in blocks:
        for column, values in seen.items():
            values.update(dict.fromkeys(block[:, column]))
            if len(values) > 1:
                raise InputError(
                    f"{where}, column {names[column]!r}: the rows are of several series "
                    f"({listing(values, 4)}), and each would be taken for the whole system's load; "
                    "keep the rows of one, or add them up"
                )
