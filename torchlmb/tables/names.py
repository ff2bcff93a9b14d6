"""The names of columns, and the units that a row under the header may give them."""

import re
import unicodedata
from collections.abc import Collection

from torchlmb.tables.notation import CURRENCY, is_missing, is_number

# Only units that change no value: "Income (thousands)" must stay unrecognised.
_MONEY = rf"(?:{CURRENCY}|dollars|pounds|euros)(?: ?(?:/|per) ?(?:yr|year|a|annum))?"
_PLAIN_SUFFIX = re.compile(rf"[(\[] ?(?:deg|degrees|{_MONEY}) ?[)\]]", re.IGNORECASE)
_PLAIN_UNIT = re.compile(
    rf"mwh?|mwh/h|megawatts?|°|(?:decimal )?deg(?:rees)?(?: [ne])?|%|percent|#|no\.?|count|number|households"
    rf"|{_MONEY}|(?:t|tonnes?|tco2)/mwh|{CURRENCY}/mwh",
    re.IGNORECASE,
)
_OTHER_UNIT = re.compile(
    rf"units?|[kg]?wh?|mva|p\.?u\.?|rad(?:ians)?|thousands?|millions?"
    rf"|k ?{CURRENCY}|{CURRENCY} ?(?:k|/.+|per .+)",
    re.IGNORECASE,
)
_SPACES = {
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " "),
    **dict.fromkeys([0xAD, 0x200B, 0x2060, 0xFEFF]),
}


def name_key(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", _PLAIN_SUFFIX.sub("", unicodedata.normalize("NFKC", name).casefold()))


def plain_spaces(name: str) -> str:
    """A name with ordinary spaces for the no-break and other kinds, and without invisible characters."""
    return name if name.isascii() else unicodedata.normalize("NFC", name.translate(_SPACES))


def header_name(cell: str) -> str:
    """A header's cell, with a bus id that was formatted as 7.0 back in plain digits."""
    whole = re.fullmatch(r"(\d{1,18})(?:[.,]0{1,2})?", cell)
    return unicodedata.normalize("NFKC", whole[1]) if whole else plain_spaces(str(cell))


def units_in(cells: list[str], labels: Collection[int]) -> tuple[str, ...]:
    """The cells of a row of units, without brackets and blank at `labels`. Of any other row, none."""
    bare = [plain_spaces(cell).strip("()[] ").removeprefix("in ") for cell in cells]
    units = tuple("" if at in labels or is_missing(unit) else unit for at, unit in enumerate(bare))
    known = [bool(_PLAIN_UNIT.fullmatch(unit) or _OTHER_UNIT.fullmatch(unit)) for unit in units]
    # The first cell may say what the row is.
    unknown = sum(map(bool, units[1:])) - sum(known[1:])
    is_data = any(is_number(cell) or cell[:1].isdigit() for cell in cells)
    return units if sum(known) > unknown and not is_data else ()


def changes_values(unit: str) -> bool:
    """Whether numbers in this unit might not be in MW, money a year, degrees or a plain count."""
    return bool(unit) and not _PLAIN_UNIT.fullmatch(unit)
