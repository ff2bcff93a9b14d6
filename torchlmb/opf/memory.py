"""Regimes that a module has met, as starting points for the scenarios to come."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlmb.opf.atlas import Atlas
from torchlmb.opf.batched import distinct
from torchlmb.opf.market import Market, Watchlist
from torchlmb.opf.program import FREE, Point, Program

MOST_REGIMES = 1024
MOST_ENTRIES = 1 << 20


class Memory(NamedTuple):
    """A watchlist, and regimes over its rows, newest first. It is replaced, never changed."""

    watch: Watchlist
    regimes: Point
    scenarios: int = 0  # how many it has seen
    atlas: Atlas | None = None

    @classmethod
    def empty(cls, market: Market) -> Self:
        """No regimes yet. Under a flow penalty every line shapes the prices, so all are watched."""
        corridors = market.lines.corridors
        watch = market.watch(corridors if market.options.flow_penalty else corridors[:0])
        none = watch.matrix[:0]
        return cls(watch, Point(none.to(torch.int8), none, none[:, : len(watch.rows)]))

    def recall(self, program: Program) -> Point:
        """For each scenario, the regime whose duals give the best lower bound on its cost."""
        # A few scenarios are not worth a look through everything.
        count = 16 + 4 * len(program.rhs)
        known = Point(*(field[:count] for field in self.regimes)).widened(len(program.matrix))
        curvature, slope, lower, upper = (field.mean(0) for field in program[2:6])
        cost = torch.addmm(slope, known.duals, program.matrix, alpha=-1)
        values = torch.where(curvature > 0, (-cost / curvature).clamp(lower, upper), 0.0)
        cost += curvature * values
        bound = program.lower @ cost.clamp(min=0).T - (curvature * values.square()).sum(-1) / 2
        bound = bound + program.upper @ cost.clamp(max=0).T
        return known.take(torch.addmm(bound, program.rhs, known.duals.T).argmax(-1))

    def remember(self, point: Point) -> Self:
        """With these regimes too, and without the oldest once there are too many."""
        rows = len(self.watch.rows)
        fresh = point.widened(rows)
        merged = Point(*map(torch.cat, zip(fresh, self.regimes.widened(rows), strict=True)))
        return self._replace(regimes=merged.take(_newest(merged.status)))

    def pruned(self, market: Market) -> Self:
        """Without the lines that bind in no regime, once they are the greater part of the watchlist."""
        corridors, rows = self.watch.corridors, len(self.watch.rows)
        if len(corridors) < 64 or market.options.flow_penalty or not self.scenarios:
            return self
        status, values, duals = self.regimes.widened(rows)
        binds = (status[:, -len(corridors) :] != FREE).any(0)
        if len(corridors) < 64 + 2 * binds.sum():
            return self
        kept = torch.cat([binds.new_ones(status.shape[1] - len(binds)), binds])
        regimes = Point(status[:, kept], values[:, kept], duals[:, kept[-rows:]])
        return type(self)(market.watch(corridors[binds]), regimes, self.scenarios)


def _newest(status: Tensor) -> Tensor:
    """The first position of each distinct regime, as many as there is room for."""
    return distinct(status)[0][: min(MOST_REGIMES, max(8, MOST_ENTRIES // status.shape[1]))]
