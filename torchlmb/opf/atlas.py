"""Regimes as affine maps of demand, for calls in which nothing but demand varies.

A chart holds one regime's solution at an anchor and its rate of change along each row's right-hand side.
Balance and stationarity are verified once, for the whole map. What is left of the certificate is a box
for the *gauges*: the value of each free variable, and the reduced cost of each of the others. A scenario
well inside some chart's box is solved by two small products, and is not at a kink.
"""

from itertools import pairwise
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlmb.opf.batched import distinct, grouped
from torchlmb.opf.market import Market, Watchlist
from torchlmb.opf.offers import Inputs
from torchlmb.opf.program import FREE, IDLE, LOWER, UPPER, Point, Program, positions
from torchlmb.opf.regime import Layout, Regime
from torchlmb.opf.tolerances import CLEARANCE, POWER_SLACK, PRICE_SLACK, PROBE

# How many charts a scenario has tried after each round, the likeliest first.
CANDIDATES = (1, 3, 12)
MOST_ENTRIES = 1 << 23
# Shares of demand: how far past a chart's edge its neighbour is looked for, and how far away at most.
OVERSHOOT, FURTHEST = 1e-5, 0.05


class Charts(NamedTuple):
    """U regimes, oldest first."""

    status: Tensor  # (U, V)
    anchor: Tensor  # (U, W): a right-hand side
    level: Tensor  # (U,): cost − duals·anchor, so that level + duals·rhs is a tangent to the cost
    duals: Tensor  # (U, W)
    dual_gain: Tensor  # (U, W, W)
    gauges: Tensor  # (U, V)
    gauge_gain: Tensor  # (U, W, V)
    low: Tensor  # (U, V)
    high: Tensor
    free: Tensor  # (U, V): 1 or 0
    resting: Tensor  # (U, V): the values of the variables that are not free

    @classmethod
    def draw(cls, program: Program, point: Point, probe: Tensor) -> Self:
        """Charts of regimes that are optimal at these points. `probe` (W,) is a direction of the rhs."""
        status, matrix = point.status, program.matrix
        anchor = point.values @ matrix.T
        program = program._replace(rhs=anchor)
        regime = Regime(program, Layout.of(program, status))
        _, values, duals = regime.settle(program, point)
        value_gain, dual_gain = regime.gains()
        cost_gain = program.curvature * value_gain - dual_gain @ matrix
        free = status == FREE
        gauge_gain = torch.where(free[:, None], value_gain, cost_gain)

        price_slack = PRICE_SLACK * program.price_scale(duals)
        slack = torch.where(free, POWER_SLACK * program.power, price_slack)
        # A gauge that demand does not move may sit on its edge for good, as at a tie.
        moves = (probe @ gauge_gain).abs() * PROBE * program.power > slack
        margin = torch.where(moves, CLEARANCE * slack, -slack)
        side = status * (program.upper > program.lower)
        low = torch.where(free, program.lower, torch.where(side == LOWER, 0.0, -torch.inf)) + margin
        high = torch.where(free, program.upper, torch.where(side == UPPER, 0.0, torch.inf)) - margin

        imbalance = value_gain @ matrix.T - torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
        balanced = imbalance.abs().sum(1) <= POWER_SLACK
        stationary = cost_gain.abs().sum(1) * program.power * free <= price_slack
        sound = balanced.all(-1) & stationary.all(-1) & (status != IDLE).all(-1)
        cost = ((program.slope + program.curvature * values / 2) * values).sum(-1)
        return cls(
            status,
            anchor,
            torch.where(sound, cost - (duals * anchor).sum(-1), -torch.inf),
            duals,
            dual_gain,
            torch.where(free, values, program.reduced_cost(values, duals)),
            gauge_gain,
            torch.where(sound[:, None], low, torch.inf),
            high,
            free.to(values.dtype),
            values * ~free,
        )

    def read(self, rhs: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        """The gauges of each scenario on the given chart, and whether they are inside its box."""
        gauges = self.gauges.index_select(0, which)
        gauges += grouped(rhs - self.anchor.index_select(0, which), which, self.gauge_gain)
        to_low = self.low.index_select(0, which).sub_(gauges)
        to_high = self.high.index_select(0, which).sub_(gauges)
        return gauges, (to_low.amax(-1) < 0) & (to_high.amin(-1) > 0)


class Atlas(NamedTuple):
    """The charts for one set of costs and limits. It is replaced, never changed."""

    inputs: Inputs  # with one row of zero demand
    watch: Watchlist
    program: Program  # of those inputs
    window: tuple[Tensor, Tensor]  # (1, M) each: flows that are clear of the limits not watched
    charts: Charts

    @classmethod
    def begin(cls, market: Market, inputs: Inputs, watch: Watchlist, point: Point) -> Self:
        """An atlas of these regimes, for the costs and limits of `inputs`."""
        inputs = Inputs(
            inputs.demand.new_zeros(1, inputs.demand.shape[1]), *(field.clone() for field in inputs[1:])
        )
        program = market.program(inputs, watch)
        low, high = market.lines.window(inputs.flow_limit)
        watched = torch.isin(market.lines.leader, watch.corridors)
        margin = CLEARANCE * POWER_SLACK * program.power
        window = (
            (low + margin).masked_fill(watched, -torch.inf),
            (high - margin).masked_fill(watched, torch.inf),
        )
        charts = Charts.draw(program, point.widened(len(watch.rows)), watch.rows @ market.probe)
        return cls(inputs, watch, program, window, charts)

    def suits(self, inputs: Inputs) -> bool:
        """Whether these are the costs and limits that it was drawn for."""
        return all(map(torch.equal, inputs[1:], self.inputs[1:]))

    def locate(self, market: Market, demand: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Each scenario's amounts, duals, flows and chart, and whether those are certified."""
        charts = self.charts
        rhs = torch.addmm(self.program.rhs, demand, self.watch.rows.T)
        bound = torch.addmm(charts.level, rhs, charts.duals.T)
        which = bound.argmax(-1)
        gauges, inside = charts.read(rhs, which)
        for start, stop in pairwise(CANDIDATES):
            if start >= len(charts.level) or not len(lost := positions(~inside)):
                break
            others = bound.index_select(0, lost).topk(min(stop, len(charts.level))).indices[:, start:]
            tried, fits = charts.read(rhs[lost].repeat_interleave(others.shape[1], 0), others.flatten())
            inside[lost], best = fits.view_as(others).max(-1)
            best += others.shape[1] * torch.arange(len(lost), device=lost.device)
            which[lost], gauges[lost] = others.flatten()[best], tried[best]

        offers = self.program.offers
        resting, free = (field[:, :offers].index_select(0, which) for field in (charts.resting, charts.free))
        amounts = resting.addcmul_(gauges[:, :offers], free)
        duals = grouped(rhs - charts.anchor.index_select(0, which), which, charts.dual_gain)
        flow, (low, high) = market.flows(amounts, demand), self.window
        # Few lines come near a limit in any scenario, so only those are looked at one scenario at a time.
        if len(near := positions(~((flow.amin(0) > low) & (flow.amax(0) < high))[0])):
            inside &= ((flow[:, near] > low[:, near]) & (flow[:, near] < high[:, near])).all(-1)
        return amounts, duals + charts.duals.index_select(0, which), flow, which, inside

    def beyond(self, demand: Tensor, which: Tensor) -> Tensor:
        """Each demand, scaled up and then down until it has just left its chart, where that is not far."""
        charts, direction = self.charts, demand @ self.watch.rows.T
        gauges = charts.read(self.program.rhs + direction, which)[0]
        rate = grouped(direction, which, charts.gauge_gain)
        edges = (torch.stack([charts.low[which], charts.high[which]]) - gauges) / rate
        up = torch.where(edges > 0, edges, torch.inf).amin((0, 2)) + OVERSHOOT
        down = torch.where(edges < 0, edges, -torch.inf).amax((0, 2)) - OVERSHOOT
        change = torch.cat([up, down])[:, None]
        return (demand.repeat(2, 1) * (1 + change))[change[:, 0].abs() < FURTHEST]

    def extended(self, market: Market, watch: Watchlist, point: Point) -> tuple[Self, Tensor]:
        """With these regimes too, over a watchlist that may have grown, and the chart of each."""
        atlas, charts = self, self.charts
        if len(watch.rows) > len(self.watch.rows):
            known = Point(charts.status, charts.resting + charts.gauges * charts.free, charts.duals)
            atlas = self.begin(market, self.inputs, watch, known)
        count = len(charts.level)
        first, which = distinct(torch.cat([atlas.charts.status, point.status]))
        if len(new := first[first >= count]):
            drawn = Charts.draw(atlas.program, point.take(new - count), watch.rows @ market.probe)
            atlas = atlas._replace(charts=Charts(*map(torch.cat, zip(atlas.charts, drawn, strict=True))))
        first = first[which[count:]]
        return atlas, torch.where(first < count, first, count + torch.searchsorted(new, first))

    def trimmed(self) -> Self:
        """Without the older half of the charts, once there are too many."""
        room = max(2, MOST_ENTRIES // sum(field[0].numel() for field in self.charts))
        if len(self.charts.level) <= room:
            return self
        return self._replace(charts=Charts(*(field[-(room // 2) :].clone() for field in self.charts)))
