"""`torchlmb export`."""

from enum import StrEnum
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from torchlmb.cli.messages import collect_notices, print_notices, printable
from torchlmb.cli.options import ModelOptions, with_model_options
from torchlmb.errors import InputError


class Quantity(StrEnum):
    LMB = "lmb"
    LMP = "lmp"


class Input(StrEnum):
    DEMAND = "demand"
    LINEAR_COST = "linear-cost"
    QUADRATIC_COST = "quadratic-cost"
    GENERATION_MIN = "generation-min"
    GENERATION_MAX = "generation-max"
    FLOW_LIMIT = "flow-limit"


_ONLY_FOR_BURDEN = (
    *("income", "tracts", "locations", "max_distance_km", "column", "residential_share", "household_kwh"),
    *("tariff", "adder", "margin", "utilities", "operating_cost", "per_bus"),
)


@with_model_options
def export(
    options: ModelOptions,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A name that ends in .csv, .npz or .parquet.")],
    of: Annotated[Quantity, typer.Option(help="Differentiate burden (lmb) or prices (lmp).")] = Quantity.LMB,
    wrt: Annotated[Input, typer.Option(help="With respect to what.")] = Input.DEMAND,
    factored: Annotated[
        bool, typer.Option("--factored", help="Write a diagonal and low-rank factors.")
    ] = False,
) -> None:
    """Write a Jacobian of burden or prices, labelled with the case's ids, and its metadata."""
    from torchlmb.cli import loading
    from torchlmb.study.export import check_suffix, write_jacobian
    from torchlmb.study.jacobian import labelled_jacobian

    check_suffix(out)
    inputs, settings = list(chain(*loading.input_files(options).values())), loading.settings(options)
    if out.exists() and any(path.exists() and path.samefile(out) for path in inputs):
        raise InputError(f"{out} is one of the inputs: choose another --out")
    with collect_notices() as notices:
        if of == Quantity.LMP:
            loading.refuse_unused(options, _ONLY_FOR_BURDEN, "--of lmb")
            settings = {name: value for name, value in settings.items() if name not in _ONLY_FOR_BURDEN}
        model = (
            loading.load_model(options)
            if of == Quantity.LMB
            else loading.load_opf(options, loading.load_network(options))
        )
        jacobian = labelled_jacobian(model, wrt=wrt.replace("-", "_"), factored=factored)
        jacobian.metadata["options"] |= settings
        jacobian.metadata["notices"] = notices
        write_jacobian(jacobian, out, inputs=inputs)
    units, name = jacobian.metadata["units"], printable(str(out))
    typer.echo(
        f"Wrote {name} and {name}.json: {len(jacobian.rows):,} rows (bus) by {len(jacobian.columns):,} "
        f"columns ({jacobian.columns.name}), in {units['of']} per {units['wrt']}."
    )
    print_notices(notices)
