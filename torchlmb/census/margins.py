"""The Census's 90 % margins of error: their columns, and how they combine."""

import re

import numpy as np
import pandas as pd

from torchlmb.errors import InputError
from torchlmb.network.grid import Floats
from torchlmb.tables import notation
from torchlmb.tables.names import name_key
from torchlmb.tables.table import Table

# From the key of a margin's name to that of its estimate's, as each publisher spells the pair.
_SPELLINGS = (
    (r"(.+?)(?:m|moe|margin|marginoferror)", (r"\1e", r"\1")),
    (r"(b\d{5})m(\d+)", (r"\1e\2",)),
    (r"marginoferror(.+)", (r"estimate\1",)),
    (r"m(hh)", (r"e\1",)),
    (r"moe", ("estimate", "value")),
)
# An estimate that is controlled to a known total has no sampling error.
_CONTROLLED = ("*****", "-555555555")


def estimates_of(name: str) -> list[str]:
    """The keys of the columns whose margin a column of this name could be."""
    key = name_key(name)
    matches = ((re.fullmatch(pattern, key), forms) for pattern, forms in _SPELLINGS)
    return [match.expand(form) for match, forms in matches if match for form in forms]


def read_margins(table: Table, column: int, notices: list[str]) -> Floats | None:
    """(R,) the margins of a column, NaN where there is none; None if the table has no column of them."""
    key = name_key(table.header[column])
    found = next((at for at in table.cells if key in estimates_of(table.header[at])), None)
    if found is None:
        return None
    cells = [re.sub(r"^(?:±|\+/-) ?", "", cell) for cell in table.text(found)]
    text = ["0" if cell in _CONTROLLED else cell * notation.is_number(cell) for cell in cells]
    try:
        values = table.with_text(found, text).numbers(found, missing=True, size="large")
    except InputError as error:
        notices.append("Margins of error were not read. " + error.message)
        return None
    return np.where(values >= 0, values, np.nan)


def of_income(tracts: pd.DataFrame) -> pd.Series:
    """The margin of each tract's income. An income is never known exactly, so zero means that it has none."""
    margin = tracts.get("income_margin", pd.Series(np.nan, tracts.index))
    return margin.where((margin > 0) & (tracts["income"] > 0))


def of_total(tracts: pd.DataFrame) -> pd.Series:
    """The margin of each tract's households times its income."""
    if "aggregate_margin" in tracts:
        return tracts["aggregate_margin"].where(tracts["aggregate_margin"] > 0)
    count = tracts.get("households_margin", np.nan)
    return np.hypot(tracts["households"] * of_income(tracts), tracts["income"] * count)


def burden_interval(burden: Floats, income: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Burden at each end of the income's interval, since 1/income is too curved for a first-order rule.

    It is NaN with no margin, and unbounded where the margin reaches the income.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = burden * income / (income + margin), burden * income / np.maximum(income - margin, 0.0)
    return np.minimum(*ends), np.maximum(*ends)
