"""Programs and files of every release keep working. scripts/pin_release.py wrote each folder here."""

import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchlmb
from tests.releases import specimens

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def stored(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def test_pickled_modules_give_their_results(release):
    expected = stored(release, "results")
    for name, module in stored(release, "modules").items():
        assert_close(specimens.results(module), expected[name], rtol=1e-9, atol=1e-12)
        again = pickle.loads(pickle.dumps(module))
        assert_close(specimens.results(again), expected[name], rtol=1e-9, atol=1e-12)


def test_state_dicts_load_whole(release):
    expected, others = stored(release, "results"), specimens.modules(scale=1.5)
    for name, state in torch.load(release / "state_dicts.pt").items():
        others[name].load_state_dict(state)
        assert_close(specimens.results(others[name]), expected[name], rtol=1e-9, atol=1e-12)


def test_a_result_folder_is_replaced_with_the_same_numbers(release, tmp_path):
    folder = shutil.copytree(release / "demo", tmp_path / "demo")
    network, households = torchlmb.demo_island()
    torchlmb.write_study(torchlmb.run_study(torchlmb.DCOPF(network), households), folder)
    for name in ("buses.csv", "lmb.csv"):
        old, new = pd.read_csv(release / "demo" / name), pd.read_csv(folder / name)
        pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old, rtol=1e-9, atol=1e-15)


def accepts_the_same_calls(old, new):
    positional = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    required = [p for p in new if p not in old and p[2] is None and not p[1].startswith("VAR")]
    return new[: len(positional)] == positional and all(p in new for p in old) and not required


def test_signatures_defaults_and_fields_are_kept(release):
    now = specimens.surface()["names"]
    for name, old in json.loads((release / "surface.json").read_text())["names"].items():
        assert now[name].get("fields") == old.get("fields"), name
        assert accepts_the_same_calls(old.get("parameters", []), now[name].get("parameters", [])), name
        for member, parameters in old.get("members", {}).items():
            assert accepts_the_same_calls(parameters, now[name]["members"][member]), (name, member)


def test_flags_and_their_defaults_are_kept(release):
    now = specimens.surface()["commands"]
    for command, flags in json.loads((release / "surface.json").read_text())["commands"].items():
        assert {flag: now[command].get(flag) for flag in flags} == flags
        assert not [flag for flag, (required, _) in now[command].items() if required and flag not in flags]
