import shlex
from typing import NamedTuple

import pytest

from tests.study.files import write_files
from torchlmb.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in a folder of made-up files.

    Figures take most of a run's time, so they are drawn only on request.
    """
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)

    def call(line, *, figures=False):
        with monkeypatch.context() as patch:
            if not figures:
                patch.setattr("torchlmb.study.output._figures", lambda study, geojson: ())
            return Outcome(main(shlex.split(line)), *capsys.readouterr())

    return call
