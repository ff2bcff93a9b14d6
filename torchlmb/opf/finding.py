"""What a search hands to the differentiable half of a call."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlmb.opf.atlas import Atlas
from torchlmb.opf.market import Watchlist
from torchlmb.opf.program import FREE, positions
from torchlmb.opf.regime import Layout


class Charted(NamedTuple):
    """Certified results, and the chart that each lies on."""

    amounts: Tensor
    duals: Tensor
    flow: Tensor
    which: Tensor
    verdict: Tensor
    smooth: Tensor

    def widened(self, rows: int) -> Self:
        """The same once more lines are watched."""
        extra = rows - self.duals.shape[1]
        return self._replace(duals=pad(self.duals, (0, extra))) if extra else self


class Pivoted(NamedTuple):
    """Certified points, and each one's system in a `Layout`."""

    status: Tensor
    values: Tensor
    duals: Tensor
    which: Tensor
    verdict: Tensor
    smooth: Tensor


class Finding(NamedTuple):
    """The results of each scenario, with what their `which` points into."""

    watch: Watchlist
    source: Atlas | Layout
    scenarios: Charted | Pivoted
    failed: bool  # whether any scenario is unsolved

    def binding(self) -> Tensor:
        """The rows that matter to some scenario's prices: every balance, and the lines that are not loose."""
        rows, lines = len(self.watch.rows), len(self.watch.corridors)
        if isinstance(self.source, Atlas):
            free = self.source.charts.status[self.scenarios.which.unique(), -rows:] == FREE
            loose = free & (self.source.program.curvature[:, -rows:] == 0)
        else:
            loose = self.source.loose
        return positions(~loose.all(0) | (torch.arange(rows, device=loose.device) < rows - lines))
