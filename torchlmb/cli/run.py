"""`torchlmb run`."""

from pathlib import Path
from typing import Annotated

import typer

from torchlmb.cli.messages import collect_notices
from torchlmb.cli.options import StudyOptions, with_model_options

Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]


@with_model_options
def run(options: StudyOptions, out: Folder) -> None:
    """Find households' bills, burden and LMB, and write tables, figures and a report."""
    from torchlmb.cli.studies import deliver, load_study, make_study

    with collect_notices() as notices:
        deliver(make_study(load_study(options, out), options), options, out, notices)
