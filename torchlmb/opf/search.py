"""Find each scenario's regime by the cheapest means that certifies it: a chart, pivoting, or the layer."""

import threading
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlmb.opf.atlas import Atlas
from torchlmb.opf.batched import distinct, stacked
from torchlmb.opf.descent import Descent
from torchlmb.opf.kinks import face_kinks
from torchlmb.opf.market import Market, Watchlist
from torchlmb.opf.offers import Inputs
from torchlmb.opf.pivot import OPTIMAL, UNDECIDED
from torchlmb.opf.program import FREE, IDLE, Point, positions
from torchlmb.opf.regime import Layout

# A batch is searched in chunks of about this many numbers, which keeps the work in the processor's cache.
CHUNK_ENTRIES = {"cpu": 1 << 20}
ACCELERATOR_CHUNK_ENTRIES = 1 << 25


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


class Finding(NamedTuple):
    """What a search leaves for the differentiable half of a call."""

    watch: Watchlist
    source: Atlas | Layout
    tensors: tuple[Tensor, ...]  # by scenario: three results, an index into `source`, verdict and smoothness
    failed: bool

    def binding(self) -> Tensor:
        """The rows that matter to some scenario's prices: every balance, and the lines that are not loose."""
        rows, lines = len(self.watch.rows), len(self.watch.corridors)
        if isinstance(self.source, Atlas):
            free = self.source.charts.status[self.tensors[3].unique(), -rows:] == FREE
            loose = free & (self.source.program.curvature[:, -rows:] == 0)
        else:
            loose = self.source.loose
        return positions(~loose.all(0) | (torch.arange(rows, device=loose.device) < rows - lines))


class Search(Descent):
    """The stateful half of `DCOPF` on one device. Hold `lock` to use it."""

    def __init__(self, market: Market) -> None:
        super().__init__(market)
        self.lock = threading.RLock()

    def knows(self, inputs: Inputs) -> bool:
        """Whether the atlas was drawn for these costs and limits."""
        return self.memory.atlas is not None and self.memory.atlas.suits(inputs)

    def regimes(self, inputs: Inputs) -> Finding:
        """Each scenario's point and its system in the layout, found by pivoting."""
        self.memory = self.memory.pruned(self.market)
        none = self.watch.corridors[:0]
        results = [self._regimes(chunk) for chunk in self._chunks(inputs)]
        points, verdicts, smooth = zip(
            *results or [(self.memory.regimes.take(none), none, none > 0)], strict=True
        )
        point = Point(
            *map(stacked, zip(*(point.widened(len(self.watch.rows)) for point in points), strict=True))
        )
        layout = Layout.of(self.program(inputs), point.status)
        return _finding(self.watch, layout, (*point, layout.which, stacked(verdicts), stacked(smooth)))

    def charted(self, inputs: Inputs, known: bool) -> Finding:
        """Each scenario's results and its chart, for a batch that shares its costs and limits."""
        atlas = self.memory.atlas
        self.memory = self.memory._replace(atlas=atlas.trimmed() if atlas and known else None).pruned(
            self.market
        )
        results = [self._charted(chunk) for chunk in self._chunks(inputs)]
        atlas = self.memory.atlas
        assert atlas is not None
        fields = zip(*(result.widened(len(atlas.watch.rows)) for result in results), strict=True)
        return _finding(atlas.watch, atlas, tuple(map(stacked, fields)))

    def _chunks(self, inputs: Inputs) -> Iterator[Inputs]:
        count, buses = inputs.demand.shape
        entries, start = CHUNK_ENTRIES.get(self.market.device.type, ACCELERATOR_CHUNK_ENTRIES), 0
        while start < count:
            # A young memory gives poor starts, so it learns from small chunks first.
            size = max(1, min(entries // (self.watch.matrix.shape[1] + buses), 16 * self.memory.scenarios))
            yield inputs if size >= count and not start else inputs.between(start, start + size)
            self.memory = self.memory._replace(scenarios=self.memory.scenarios + min(size, count - start))
            start += size

    def _regimes(self, inputs: Inputs) -> tuple[Point, Tensor, Tensor]:
        if self.memory.scenarios:
            outcome = self.descend(inputs)
            for scenario in positions(outcome.verdict == UNDECIDED)[:, None]:
                outcome = outcome.put(scenario, self.ask_layer(inputs.take(scenario)))
        else:
            outcome = self.ask_layer(inputs)
        point, smooth = face_kinks(self, inputs, outcome)
        solved = outcome.verdict == OPTIMAL
        # Even an infeasible first scenario leaves a start, so that the next need not go to the layer.
        self.memory = self.memory.remember(point.take(positions(solved)) if self.memory.scenarios else point)
        if len(failed := positions(~solved)):
            point.status[failed] = IDLE
            point.status[failed, -len(self.watch.rows) :] = FREE
            point.values[failed], point.duals[failed] = 0.0, 0.0
        return point, outcome.verdict, smooth

    def _charted(self, inputs: Inputs) -> Charted:
        atlas = self.memory.atlas
        if atlas is None:
            return self._chart(inputs)
        amounts, duals, flow, which, inside = atlas.locate(self.market, inputs.demand)
        result = Charted(amounts, duals, flow, which, torch.full_like(which, OPTIMAL), inside)
        if len(lost := positions(~inside)):
            found = self._chart(inputs.take(lost))
            pairs = zip(result.widened(found.duals.shape[1]), found, strict=True)
            result = Charted(*(mine.index_copy_(0, lost, new) for mine, new in pairs))
        return result

    def _chart(self, inputs: Inputs) -> Charted:
        """Solve scenarios that lie on no known chart, and add their regimes to the atlas."""
        point, verdict, smooth = self._regimes(inputs)
        if self.memory.atlas is None:
            first, which = distinct(point.status)
            atlas = Atlas.begin(self.market, inputs, self.watch, point.take(first))
        else:
            atlas, which = self.memory.atlas.extended(self.market, self.watch, point)
        self.memory = self.memory._replace(atlas=atlas)
        amounts = point.values[:, : atlas.program.offers]
        return Charted(
            amounts, point.duals, self.market.flows(amounts, inputs.demand), which, verdict, smooth
        )


def _finding(watch: Watchlist, source: Atlas | Layout, tensors: tuple[Tensor, ...]) -> Finding:
    return Finding(watch, source, tensors, failed=bool((tensors[-2] != OPTIMAL).any()))
