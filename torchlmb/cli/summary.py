"""Write a study, and print its ranked table."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchlmb.cli.messages import print_notices, printable
from torchlmb.study.analysis import ROUNDING, Study, full_branches, inhabited
from torchlmb.study.output import write_study

_MOST_ROWS = 15
_HEADINGS = (
    "house-\nholds",
    "income\n$/year",
    "price\n$/MWh",
    "burden\n%",
    "LMB\n%/MW",
    "to others\n%/MW",
)


def deliver(
    study: Study,
    out: Path,
    notices: list[str],
    inputs: Sequence[Path],
    *,
    geojson: Path | None = None,
    tracts: bool = False,
) -> None:
    """Write the folder, then say what was found. `notices` is the list that `collect_notices` is filling."""
    write_study(replace(study, notices=tuple(notices)), out, geojson=geojson, tracts=tracts, inputs=inputs)
    buses = inhabited(study)
    low, high = (f"{price:,.4f}" for price in buses["lmp"].agg(["min", "max"]))
    typer.echo(
        f"{printable(study.network.name)}: {len(study.buses):,} buses, "
        f"{study.buses['demand_mw'].sum():,.2f} MW, "
        f"{buses['households'].sum():,.0f} households on {len(buses):,} buses.\n"
        f"Cost {float(study.sensitivity.solution.cost):,.2f} $/h. "
        f"LMP {low if low == high else f'{low} to {high}'} $/MWh. "
        f"Full lines: {len(full_branches(study)):,}.\n"
    )
    which = f"The {_MOST_ROWS} buses with the largest LMB" if len(buses) > _MOST_ROWS else "Buses by LMB"
    typer.echo(f"{which}, in % of income for 1 MW more all year:")
    _print_table(study)
    print_notices(notices)
    typer.echo(f"\nWrote the tables and figures to {printable(str(out))}. Start with report.html.")


def _print_table(study: Study) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("bus", justify="right")
    table.add_column("name", no_wrap=True, max_width=16)
    for heading in _HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in inhabited(study).nlargest(_MOST_ROWS, "lmb").itertuples():
        to_others = row.lmb_to_others if abs(row.lmb_to_others) > ROUNDING * abs(row.lmb) else 0.0
        table.add_row(
            str(row.Index),
            Text(printable(row.name)),  # a plain string would be read as markup
            f"{row.households:,.0f}",
            f"{row.household_income:,.0f}",
            f"{row.price:,.2f}",
            f"{100 * row.burden:,.2f}",
            f"{100 * row.lmb:#.3g}".rstrip("."),
            f"{100 * to_others:#.3g}".rstrip("."),
        )
    # In a narrow terminal rich would cut digits off, where the terminal itself only wraps them.
    Console(width=120, highlight=False).print(table)
