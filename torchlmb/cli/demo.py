"""`torchlmb demo`."""

from pathlib import Path
from typing import Annotated

import typer

from torchlmb.cli.messages import collect_notices


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "torchlmb-demo"
    ),
) -> None:
    """Run a study of a small made-up island. It needs no files."""
    from torchlmb.cli.summary import deliver
    from torchlmb.opf import DCOPF
    from torchlmb.study.analysis import run_study
    from torchlmb.study.demo import demo_island

    with collect_notices() as notices:
        network, households = demo_island()
        notices.append(
            "The island, its grid and its households are made up. No figure describes a real place."
        )
        deliver(run_study(DCOPF(network), households), out, notices, inputs=())
