"""`torchlmb demo`."""

from pathlib import Path

import typer

from torchlmb.cli.messages import collect_notices, printable
from torchlmb.cli.run import Folder

_MADE_UP = "The island, its grid and its households are made up. No figure describes a real place."


def demo(out: Folder = Path("torchlmb-demo")) -> None:
    """Run a study of a small made-up island, with the impact of a new load. It needs no files."""
    from dataclasses import replace

    from torchlmb.cli.summary import print_study
    from torchlmb.opf import DCOPF
    from torchlmb.study.analysis import run_study
    from torchlmb.study.demo import demo_island
    from torchlmb.study.impact import run_impact
    from torchlmb.study.output import write_study

    with collect_notices() as notices:
        network, households = demo_island()
        notices.append(_MADE_UP)
        opf, calibrated = DCOPF(network), out / "calibrated"
        plain = run_study(opf, households)
        write_study(replace(plain, notices=tuple(notices)), out, about=_MADE_UP, command="torchlmb demo")
        study = run_study(opf, households, retail_price=32, fixed_charge=12, household_kwh=6600)
        impacts = [run_impact(study, add_load={9: 5})]
        study = replace(study, notices=tuple(notices))
        write_study(study, calibrated, impacts=impacts, about=_MADE_UP, command="torchlmb demo")
        print_study(study, impacts, notices, None)
    typer.echo(
        f"\nStart with {printable(str(calibrated / 'report.html'))}: these bills, and the new load.\n"
        f"{printable(str(out / 'report.html'))} is the paper's version, at wholesale prices."
    )
