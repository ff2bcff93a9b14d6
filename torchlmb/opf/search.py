"""Find each scenario's regime by the cheapest means that certifies it: a chart, pivoting, or the layer."""

import threading
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchlmb.opf.atlas import Atlas
from torchlmb.opf.batched import distinct, stacked
from torchlmb.opf.descent import Descent
from torchlmb.opf.finding import Charted, Finding, Pivoted
from torchlmb.opf.kinks import face_kinks
from torchlmb.opf.market import Market
from torchlmb.opf.offers import Inputs
from torchlmb.opf.pivot import OPTIMAL, UNDECIDED
from torchlmb.opf.program import FREE, IDLE, Point, positions
from torchlmb.opf.regime import Layout

# A batch is searched in chunks of about this many numbers, which keeps the work in the processor's cache.
CHUNK_ENTRIES = {"cpu": 1 << 20}
ACCELERATOR_CHUNK_ENTRIES = 1 << 25
SCENARIOS_A_SCOUTED_CHART = 32

Result = TypeVar("Result")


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
        results = self._in_chunks(self._regimes, inputs) or [(self.memory.regimes.take(none), none, none > 0)]
        points, verdicts, smooth = zip(*results, strict=True)
        fields = zip(*(point.widened(len(self.watch.rows)) for point in points), strict=True)
        status, values, duals = map(stacked, fields)
        layout, verdict = Layout.of(self.program(inputs), status), stacked(verdicts)
        found = Pivoted(status, values, duals, layout.which, verdict, stacked(smooth))
        return Finding(self.watch, layout, found, failed=bool((verdict != OPTIMAL).any()))

    def charted(self, inputs: Inputs, known: bool) -> Finding:
        """Each scenario's results and its chart. The batch is not empty, and shares its costs and limits."""
        atlas = self.memory.atlas.trimmed() if self.memory.atlas and known else None
        self.memory = self.memory._replace(atlas=atlas).pruned(self.market)
        drawn = len(self.memory.atlas.charts.level) if self.memory.atlas else 0
        results = self._in_chunks(self._charted, inputs)
        self._scout(inputs, stacked([result.which for result in results]), drawn)
        atlas = self.memory.atlas
        assert atlas is not None
        fields = zip(*(result.widened(len(atlas.watch.rows)) for result in results), strict=True)
        found = Charted(*map(stacked, fields))
        return Finding(atlas.watch, atlas, found, failed=bool((found.verdict != OPTIMAL).any()))

    def _scout(self, inputs: Inputs, which: Tensor, drawn: int) -> None:
        """Chart the neighbours of the charts drawn since the first `drawn`, if a large batch needs few.

        Pivoting has a fixed cost, so one scenario in a narrow regime would treble the time of a later batch.
        """
        atlas = self.memory.atlas
        if atlas and drawn < len(atlas.charts.level) <= len(which) // SCENARIOS_A_SCOUTED_CHART:
            first = distinct(which[:, None])[0]
            first = first[which[first] >= drawn]
            if len(demand := atlas.beyond(inputs.demand[first], which[first])):
                self._charted(inputs._replace(demand=demand))

    def _in_chunks(self, solve: Callable[[Inputs], Result], inputs: Inputs) -> list[Result]:
        """Solve chunk by chunk. A young memory gives poor starts, so it learns from small chunks first."""
        count, buses = inputs.demand.shape
        entries = CHUNK_ENTRIES.get(self.market.device.type, ACCELERATOR_CHUNK_ENTRIES)
        results, start = [], 0
        while start < count:
            fitting = entries // (self.watch.matrix.shape[1] + buses)
            size = max(1, min(fitting, 16 * self.memory.scenarios, count - start))
            results.append(solve(inputs if size == count else inputs.between(start, start + size)))
            self.memory = self.memory._replace(scenarios=self.memory.scenarios + size)
            start += size
        return results

    def _regimes(self, inputs: Inputs) -> tuple[Point, Tensor, Tensor]:
        warm = len(self.memory.regimes.status) > 0
        if warm:
            outcome = self.descend(inputs)
            for scenario in positions(outcome.verdict == UNDECIDED)[:, None]:
                outcome = outcome.put(scenario, self.ask_layer(inputs.take(scenario)))
        else:
            outcome = self.ask_layer(inputs)
        point, smooth = face_kinks(self, inputs, outcome)
        solved = outcome.verdict == OPTIMAL
        # Even an infeasible first scenario leaves a start, so that the next need not go to the layer.
        self.memory = self.memory.remember(point.take(positions(solved)) if warm else point)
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
