"""An installed copy works away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
ALONE = ["--no-deps", "--no-index", "--no-build-isolation"]


def wheel(folder):
    source = shutil.copytree(
        ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "*.egg-info")
    )
    subprocess.run([*PIP, "wheel", *ALONE, "--wheel-dir", folder, source], check=True)
    return next(folder.glob("*.whl"))


def repository(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, repository])
def test_an_installed_copy_runs_the_demo(source, tmp_path):
    site = tmp_path / "site"
    subprocess.run([*PIP, "install", *ALONE, "--target", site, source(tmp_path)], check=True)
    environment = os.environ | {"PYTHONPATH": str(site)}
    where = "import importlib.util; print(importlib.util.find_spec('torchlmb').origin)"
    assert str(site) in subprocess.check_output(
        [sys.executable, "-c", where], cwd=tmp_path, env=environment, text=True
    )
    subprocess.run(
        [site / "bin" / "torchlmb", "demo", "--out", "out"], cwd=tmp_path, env=environment, check=True
    )
    assert {"buses.csv", "lmb.csv", "report.html"} <= {path.name for path in (tmp_path / "out").iterdir()}
    assert (site / "torchlmb" / "py.typed").exists()
