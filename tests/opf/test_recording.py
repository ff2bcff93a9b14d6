"""What records one call and replays it cannot follow a solver, and must not seem to."""

import pytest
import torch
from torch import nn

from tests.networks import tensor, two_buses
from torchlmb import DCOPF, InputError

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")

DEMAND = tensor([20, 100])


class Prices(nn.Module):
    def __init__(self):
        super().__init__()
        self.opf = DCOPF(two_buses())

    def forward(self, demand):
        return self.opf(demand).lmp


@pytest.mark.parametrize(
    ("record", "error", "words"),
    [
        # Left alone, this gives the example's derivative everywhere, and prices of 0 where none exist.
        (lambda model: torch.jit.trace(model, DEMAND, check_trace=False), InputError, "cannot record"),
        (lambda model: torch.export.export(model, (DEMAND,), strict=False), InputError, "cannot record"),
        (torch.jit.script, torch.jit.frontend.NotSupportedError, "keyword-only"),
        (lambda model: torch.func.linearize(model, DEMAND), RuntimeError, "tracing tensor"),
    ],
    ids=["trace", "export", "script", "linearize"],
)
def test_recording_is_refused_and_the_module_still_works(record, error, words):
    model = Prices()
    model(DEMAND)
    with pytest.raises(error, match=words):
        record(model)
    assert model(tensor([10, 20])).tolist() == pytest.approx([13, 13])
