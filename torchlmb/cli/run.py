"""`torchlmb run`."""

from enum import StrEnum
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from torchlmb.cli.messages import collect_notices
from torchlmb.cli.options import ModelOptions, option, with_model_options
from torchlmb.errors import InputError


class Level(StrEnum):
    BUS = "bus"
    TRACT = "tract"
    BRACKET = "bracket"


@with_model_options
def run(
    options: ModelOptions,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    by: Annotated[
        Level, typer.Option(help="tract adds tracts.csv; bracket adds brackets.csv too.")
    ] = Level.BUS,
    geojson: Annotated[Path | None, typer.Option(metavar="FILE", help="Tract polygons for the map.")] = None,
    brackets: Annotated[
        Path | None, option("Households", "FILE", "Census table S1901, for --by bracket.")
    ] = None,
    top_income: Annotated[
        float | None, option("Households", "DOLLARS", "The income in the top bracket. 300000 by default.")
    ] = None,
) -> None:
    """Find each bus's burden and LMB, and write tables, figures and a report."""
    if by != Level.BUS and not options.tracts:
        raise InputError(f"--by {by} needs --tracts")
    if (by == Level.BRACKET) != (brackets is not None):
        raise InputError("--by bracket and --brackets FILE (Census table S1901) go together")
    if top_income is not None and brackets is None:
        raise InputError("--top-income needs --by bracket")
    from torchlmb.cli import loading
    from torchlmb.cli.summary import deliver
    from torchlmb.study.analysis import run_study

    with collect_notices() as notices:
        network = loading.load_network(options)
        households, tariff = loading.load_households(options, network), loading.load_tariff(options, network)
        study = run_study(
            loading.load_opf(options, network),
            households,
            tariff,
            residential_share=options.residential_share,
            household_kwh=options.household_kwh,
            brackets=loading.load_brackets(brackets, top_income, options.decimal),
        )
        own = {"by": by, "top_income": top_income}
        study.lmb.metadata["options"] |= loading.settings(options) | own
        inputs = [*chain(*loading.input_files(options).values()), *filter(None, (brackets, geojson))]
        deliver(study, out, notices, inputs, geojson=geojson, tracts=by != Level.BUS)
