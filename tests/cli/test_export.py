from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchlmb
from tests.study.files import DEMAND, LMP, SLOPE, WEIGHT

# Both units are inside their limits, so each sets its own bus's price: c1 + 2·c2·g.
PRICES = {
    "demand": ("bus", [7, 3], np.diag(SLOPE)),
    "linear-cost": ("generator", [1, 2], np.eye(2)),
    "quadratic-cost": ("generator", [1, 2], np.diag([140.0, 100.0])),
    "generation-min": ("generator", [1, 2], np.zeros((2, 2))),
    "generation-max": ("generator", [1, 2], np.zeros((2, 2))),
    "flow-limit": ("branch", [1], np.array([[0.1], [-0.2]])),
}


@pytest.mark.parametrize("wrt", PRICES)
@pytest.mark.parametrize("of", ["lmp", "lmb"])
def test_every_jacobian_has_its_closed_form(cli, of, wrt):
    axis, labels, expected = PRICES[wrt]
    if of == "lmb":
        expected = WEIGHT[:, None] * (DEMAND[:, None] * expected + (np.diag(LMP) if wrt == "demand" else 0))
    households = "--income income.csv" * (of == "lmb")
    assert cli(f"export two.m {households} --of {of} --wrt {wrt} --out j.csv").status == 0
    frame = torchlmb.read_jacobian("j.csv").to_frame()
    assert (frame.index.tolist(), frame.columns.name, frame.columns.tolist()) == ([7, 3], axis, labels)
    assert_allclose(frame, expected, rtol=1e-11, atol=1e-13)


def test_the_metadata_says_where_the_matrix_came_from(cli):
    flags = "--tariff pass-through --adder 5 --household-kwh 6 --factored"
    assert "implausible" in cli(f"export two.m --income income.csv {flags} --out new/j.npz").out
    metadata = torchlmb.read_jacobian(Path("new/j.npz")).metadata
    assert (metadata["format_version"], metadata["package_version"]) == (1, torchlmb.__version__)
    assert metadata["units"] == {"of": "fraction of income", "wrt": "MW"}
    assert metadata["options"].items() >= {"tariff": "pass-through", "adder": 5, "household_kwh": 6}.items()
    assert [each["name"] for each in metadata["inputs"]] == ["two.m", "income.csv"]
    assert metadata["factored"]
    assert "implausible" in metadata["notices"][0]
