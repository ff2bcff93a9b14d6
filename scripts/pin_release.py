"""Record what this checkout offers and stores, for the tests of every later release.

python scripts/pin_release.py NAME    # writes tests/releases/NAME
"""

import json
import pickle
import sys
from pathlib import Path
from unittest import mock

import torch

sys.path.insert(0, str(Path(__file__).parents[1]))

import torchlmb
from tests.releases import specimens


def main(name: str) -> None:
    folder = Path(specimens.__file__).with_name(name)
    folder.mkdir()
    modules = specimens.modules()
    results = {name: specimens.results(module) for name, module in modules.items()}
    (folder / "modules.pickle").write_bytes(pickle.dumps(modules))
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    torch.save({name: module.state_dict() for name, module in modules.items()}, folder / "state_dicts.pt")
    parts = [
        f' "{part}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in entries.items()) + "\n }"
        for part, entries in specimens.surface().items()
    ]
    (folder / "surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")
    network, households = torchlmb.demo_island()
    with mock.patch("torchlmb.study.output._figures", return_value=()):  # they would be most of the bytes
        torchlmb.write_study(torchlmb.run_study(torchlmb.DCOPF(network), households), folder / "demo")


if __name__ == "__main__":
    main(sys.argv[1])
