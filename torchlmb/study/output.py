"""A study as a folder of tables, figures and a report."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchlmb.equity.factors import Factors
from torchlmb.errors import Notice, check_kind, silenced
from torchlmb.study.analysis import Study
from torchlmb.study.export import write_jacobian
from torchlmb.study.folder import hash_inputs, replacing
from torchlmb.tables.text import FilePath, as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# At about 22 bytes an entry, lmb.csv would pass 500 MB.
MOST_DENSE_BUSES = 5000

# What a spreadsheet would run as a formula. A leading apostrophe is marked too, so that it can be undone.
_FORMULA = re.compile(r"^(?=['\t\r\n]|\s*[=+\-@＝＋－＠])")


def write_study(
    study: Study,
    folder: FilePath,
    *,
    geojson: FilePath | None = None,
    tracts: bool = True,
    inputs: Iterable[FilePath] = (),
) -> None:
    """Write the tables, the figures, report.html and study.json, in place of an earlier study's files.

    `geojson` holds tract polygons for the map. `tracts=False` leaves out tracts.csv. `inputs` are the files
    that the study came from, whose hashes study.json records. If it fails, the folder is as it was.
    """
    # Imported here to keep matplotlib out of `import torchlmb`.
    from torchlmb.study.report import render

    check_kind(study, "study", Study, "run_study")
    metadata: dict[str, Any] = {
        "network": study.network.name,
        "options": study.lmb.metadata["options"],
        "inputs": hash_inputs(inputs),
    }
    with replacing(as_path(folder) / "study.json", metadata) as scratch:
        later: list[Notice] = []
        # A name in another script is drawn as boxes, and is whole in the tables and the report.
        with silenced(Notice, keep=later.append), silenced(pattern="Glyph .* missing from"):
            pictures = {}
            for name, figure in _figures(study, geojson):
                pictures[name] = scratch / f"{name}.png"
                figure.savefig(pictures[name], dpi="figure")
            _write_tables(study if tracts else replace(study, tracts=None), scratch)
        for notice in later:
            warnings.warn(notice.message, Notice, stacklevel=2)
        metadata["notices"] = [*study.notices, *map(str, later)]
        page = render(study, pictures, metadata["notices"], [each["name"] for each in metadata["inputs"]])
        (scratch / "report.html").write_text(page, encoding="utf-8", errors="replace")


def _figures(study: Study, geojson: FilePath | None) -> Iterator[tuple[str, "Figure"]]:
    from torchlmb.study import figures

    if geojson is not None or study.locations.notna().all(axis=1).any():
        yield "map", figures.network_map(study, geojson)
    else:
        warnings.warn("There is no map, because no bus has a location.", Notice, stacklevel=2)
    drawings: Mapping[str, Callable[[Study], Figure]] = {
        "burden": figures.burden_by_income,
        "lmb": figures.lmb_by_income,
        "lmb_to_others": figures.lmb_to_others_by_income,
        "lmb_matrix": figures.lmb_heat_map,
    }
    for name, draw in drawings.items():
        yield name, draw(study)


def _write_tables(study: Study, folder: Path) -> None:
    tables = {"buses": study.buses.reset_index(), "tracts": study.tracts, "brackets": study.brackets}
    for name, table in tables.items():
        if table is not None:
            _as_text(table).to_csv(folder / f"{name}.csv", index=False, lineterminator="\n", errors="replace")
    if len(study.buses) <= MOST_DENSE_BUSES or not isinstance(study.lmb.values, Factors):
        study.lmb.to_frame().to_csv(folder / "lmb.csv", lineterminator="\n")
        return
    write_jacobian(study.lmb, folder / "lmb_factors.csv")
    message = (
        f"Past {MOST_DENSE_BUSES:,} buses there is no lmb.csv, which would have {len(study.buses) ** 2:,} "
        "entries. lmb_factors.csv holds the same matrix in factored form; torchlmb.read_jacobian opens it."
    )
    warnings.warn(message, Notice, stacklevel=2)


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before any text that a spreadsheet would run."""
    words = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    return table.assign(**{name: [_FORMULA.sub("'", str(cell)) for cell in table[name]] for name in words})
