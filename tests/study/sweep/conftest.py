import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from tests.study.sweep.problems import congested, run


@pytest.fixture(scope="session")
def uninterrupted(tmp_path_factory):
    """A model, its scenarios, and the store that one process makes of them in chunks of 20."""
    model, demand = congested(330)
    out = tmp_path_factory.mktemp("uninterrupted") / "store"
    counts = run(model, demand, out, chunk_size=20)
    assert counts.infeasible > 0
    assert counts.solved > 200
    return model, demand, out


@pytest.fixture
def python(tmp_path):
    """Starts Python processes, and ends them and their children with the test."""
    started = []

    def start(*arguments):
        with (tmp_path / f"process{len(started)}.log").open("w") as log:
            command = [sys.executable, *map(str, arguments)]
            started.append(psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT, cwd=tmp_path))
        return started[-1]

    yield start
    for process in started:
        with suppress(psutil.NoSuchProcess):
            for each in (*process.children(recursive=True), process):
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()
