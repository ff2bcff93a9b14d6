"""Find and certify each scenario's regime: from memory and by pivoting where that works, else by the layer."""

import threading
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlmb.opf import backends
from torchlmb.opf.certificate import POWER_SLACK, PRICE_SLACK, certified, margins
from torchlmb.opf.infeasibility import relax
from torchlmb.opf.layer import Answer, Layers
from torchlmb.opf.market import Market, Watchlist
from torchlmb.opf.memory import Memory
from torchlmb.opf.offers import Inputs
from torchlmb.opf.pivot import INFEASIBLE, OPTIMAL, UNDECIDED, merit_order, pivot, prepared
from torchlmb.opf.polish import read_regime, resting
from torchlmb.opf.program import POWER_TOLERANCE, Point, Program, positions
from torchlmb.opf.regime import Layout, Regime

TIE_BREAK = 1e-9
# The most overloaded lines that one scenario adds to the watchlist at a time.
NEW_LINES = 32
# Scenarios are searched in chunks of about this many numbers, which keeps the work in the cache.
CHUNK_ENTRIES = 1 << 20
# The step along the probe, as a share of the load, that shows which margins move with demand.
PROBE = 1e-4


class Outcome(NamedTuple):
    """What the search knows of a batch."""

    point: Point
    verdict: Tensor  # (B,)
    nudge: Tensor  # (B,): MW along the probe that would cross a kink at this demand; 0 if there is none

    def put(self, scenarios: Tensor, other: Self) -> Self:
        """This outcome with some scenarios replaced. It may be changed in place."""
        self.verdict[scenarios], self.nudge[scenarios] = other.verdict, other.nudge
        return self._replace(point=self.point.put(scenarios, other.point))


class Search:
    """The stateful half of `DCOPF` on one device. Its memory changes speed, never an answer."""

    def __init__(self, market: Market) -> None:
        self.market = market
        self.layers = Layers(market)
        self.memory = Memory.empty(market)
        self.layer_solves = 0
        self.failures: dict[str, Exception] = {}
        self.lock = threading.RLock()

    def solve(self, inputs: Inputs) -> tuple[Watchlist, Point, Tensor, Tensor]:
        """The watchlist, and for each scenario its point, its verdict and whether prices are smooth there."""
        self.memory = self.memory.pruned(self.market)
        none = self._watch.corridors[:0]
        chunks, start = [(self.memory.regimes.take(none), none, none > 0)], 0
        while start < len(inputs.demand):
            # A young memory gives poor starts, so it learns from small chunks first.
            width = self._watch.matrix.shape[1] + inputs.demand.shape[1] // 4
            size = max(1, min(CHUNK_ENTRIES // width, 16 * self.memory.scenarios))
            chunk = Inputs(*(field if len(field) == 1 else field[start : start + size] for field in inputs))
            chunks.append(self._solve_chunk(chunk))
            start += size
        points, verdicts, smooth = zip(*chunks, strict=True)
        fields = zip(*(point.widened(len(self._watch.rows)) for point in points), strict=True)
        return self._watch, Point(*map(torch.cat, fields)), torch.cat(verdicts), torch.cat(smooth)

    @property
    def _watch(self) -> Watchlist:
        return self.memory.watch

    def _program(self, inputs: Inputs) -> Program:
        return self.market.program(inputs, self._watch)

    def _solve_chunk(self, inputs: Inputs) -> tuple[Point, Tensor, Tensor]:
        if self.memory.scenarios:
            outcome = self._descend(inputs, None)
            for scenario in positions(outcome.verdict == UNDECIDED)[:, None]:
                outcome = outcome.put(scenario, self._ask_layer(inputs.take(scenario)))
        else:
            outcome = self._ask_layer(inputs)
        point, smooth = self._face_kinks(inputs, outcome)
        solved = positions(outcome.verdict == OPTIMAL)
        if len(solved) or not self.memory.scenarios:
            learnt = point.take(solved) if len(solved) else merit_order(self._program(inputs))
            self.memory = self.memory.remember(learnt)
        return point, outcome.verdict, smooth

    def _descend(self, inputs: Inputs, start: Point | None, tie_break: float = TIE_BREAK) -> Outcome:
        """Pivot to the optimum of the watched rows, certify it, and go on if another line needs watching."""
        market, watch = self.market, self._watch
        program = self._program(inputs)
        tilted = prepared(program, tie_break)
        start = self.memory.recall(tilted) if start is None else start.widened(len(watch.rows))
        point, verdict = pivot(tilted, start, steps=100 + 2 * watch.matrix.shape[1])

        regime = Regime(program, Layout.of(program, point.status))
        exact = regime.settle(program, point)
        flow = market.flows(exact.values[:, : program.offers], inputs.demand)
        overload = market.lines.overload(flow, inputs.flow_limit)
        watched = torch.isin(market.lines.leader, watch.corridors)
        power = program.power[:, 0]
        optimal = verdict == OPTIMAL
        holds = (
            optimal & certified(program, exact) & (_largest(overload[:, watched]) <= 10 * POWER_SLACK * power)
        )
        # A line that only touches its limit is watched too, since it may mark a kink.
        overload[:, watched] = -torch.inf
        unfinished = optimal & (_largest(overload) > -10 * POWER_TOLERANCE * power)
        nudge = self._nudge(inputs, program, regime, exact, holds & ~unfinished)
        outcome = Outcome(point, torch.where(optimal & ~holds, UNDECIDED, verdict), nudge)

        if len(again := positions(unfinished)):
            worst, branch = overload[again].topk(min(NEW_LINES, overload.shape[1]))
            self._watch_more(market.lines.leader[branch[worst > -10 * POWER_TOLERANCE * power[again, None]]])
            outcome = outcome.put(again, self._descend(inputs.take(again), point.take(again), tie_break))
        # Breaking ties can tip a scenario that is a hair from a change of regime to the wrong side.
        if tie_break and len(again := positions(optimal & ~holds & ~unfinished)):
            outcome = outcome.put(again, self._descend(inputs.take(again), point.take(again), 0.0))
        return outcome

    def _watch_more(self, corridors: Tensor) -> None:
        new = corridors.unique()
        new = new[~torch.isin(new, self._watch.corridors)]
        self.memory = self.memory._replace(watch=self.market.watch(new, self._watch))

    def _ask_layer(self, inputs: Inputs) -> Outcome:
        """Solve one scenario afresh. A backend's failure, or its claim of infeasibility, decides nothing."""
        self.layer_solves += 1
        self.failures = {}
        for backend in backends.FORWARD:
            answer = self.layers.solve(backend, inputs)
            if isinstance(answer, Exception):
                self.failures[backend] = answer
            elif (start := self._polish(inputs, answer)) is None:
                self.failures[backend] = RuntimeError("its answer breaks the constraints")
            elif (outcome := self._descend(inputs, start)).verdict != UNDECIDED:
                return outcome
            else:
                self.failures[backend] = RuntimeError("its answer could not be certified")
            if (
                len(self.failures) == 1
                and (relaxed := relax(self.market, inputs))
                and relaxed.matters(self.market)
            ):
                return self._verdict(inputs, INFEASIBLE)
        return self._verdict(inputs, UNDECIDED)

    def _verdict(self, inputs: Inputs, verdict: int) -> Outcome:
        point = merit_order(self._program(inputs))
        return Outcome(
            point, point.status.new_full((1,), verdict, dtype=torch.long), point.duals.new_zeros(1)
        )

    def _polish(self, inputs: Inputs, answer: Answer) -> Point | None:
        """The regime of a solver's answer, or None if that answer is nowhere near feasible."""
        market, corridors = self.market, self.market.lines.corridors
        program = self._program(inputs)
        values = torch.nn.functional.pad(answer.amounts, (0, len(program.matrix)))
        errors = [
            program.excess(values)[:, : program.offers],
            program.mismatch(values)[:, : len(market.fixed_loss)].abs(),
            market.lines.overload(market.flows(answer.amounts, inputs.demand), inputs.flow_limit),
        ]
        if not (torch.cat(errors, 1).max() < 1e-3 * program.power and answer.prices.isfinite().all()):
            return None
        unit = market.power / inputs.demand.shape[1]
        bounds = market.lines.bounds(inputs.flow_limit, corridors)
        binds = resting(answer.flow[:, corridors], answer.congestion * unit / program.price, *bounds)[0] != 0
        self._watch_more(corridors[binds])

        program, watched = prepared(self._program(inputs), TIE_BREAK), self._watch.corridors
        flow, energy = answer.flow[:, watched], answer.prices @ market.ptdf.slack.T
        congestion = answer.congestion[:, torch.searchsorted(corridors, watched)]
        penalty = market.options.flow_penalty * market.lines.weight(watched) * flow
        values = torch.cat([answer.amounts, torch.zeros_like(energy), flow], 1)
        return read_regime(program, values, torch.cat([energy, congestion - penalty], 1), unit)

    def _moved(self, inputs: Inputs, distance: Tensor) -> Inputs:
        return inputs._replace(demand=inputs.demand + distance * self.market.probe)

    def _nudge(self, inputs: Inputs, program: Program, regime: Regime, point: Point, final: Tensor) -> Tensor:
        """How far along the probe every vanishing margin that moves with demand is clearly crossed."""
        here = margins(program, point, point)
        borderline = (here < 1) & final[:, None]
        if not borderline.any():
            return torch.zeros_like(here[:, 0])
        step = PROBE * program.power
        moved = self._program(self._moved(inputs, step))._replace(power=program.power)
        change = (margins(moved, regime.step(moved, point), point) - here).abs()
        slowest = torch.where(borderline & (change > 10), change, torch.inf).amin(-1)
        return 10 * step[:, 0] / slowest

    def _face_kinks(self, inputs: Inputs, outcome: Outcome) -> tuple[Point, Tensor]:
        """Compare the prices on both sides of each suspected kink, and keep the side of more demand."""
        point, smooth = outcome.point, outcome.verdict == OPTIMAL
        if len(suspects := positions(outcome.nudge > 0)):
            both, nudge = suspects.repeat(2), outcome.nudge[suspects, None]
            twice = inputs.take(both)
            away = self._descend(self._moved(twice, torch.cat([nudge, -nudge])), point.take(both))
            back = self._descend(twice, away.point)
            reached = ((away.verdict == OPTIMAL) & (back.verdict == OPTIMAL)).view(2, -1)

            program = self._program(twice)
            side = back.point.widened(len(program.matrix))
            regime, agree = Regime(program, Layout.of(program, side.status)), reached.all(0)
            for probed in (twice, self._moved(twice, PROBE * program.power)):
                duals = regime.settle(self._program(probed), side).duals
                above, below = self.market.capped(duals @ self._watch.rows, side, probed.demand).chunk(2)
                agree &= (
                    (above - below).abs() <= 10 * PRICE_SLACK * program.price_scale(duals).chunk(2)[0]
                ).all(-1)
            smooth[suspects] = agree
            chosen = positions(reached.any(0))
            point = point.put(suspects[chosen], side.take(chosen + len(suspects) * ~reached[0, chosen]))

        if (price := self.market.options.shedding_price) is not None:
            # Where there is no demand and power is dearer than shedding, a MW more and a MW less differ.
            prices = point.duals @ self._watch.rows[: point.duals.shape[1]]
            smooth &= ~((inputs.demand == 0) & (prices > price * (1 + 1e-6))).any(-1)
        return point, smooth


def _largest(values: Tensor) -> Tensor:
    """Each row's largest entry, and −∞ for a row with none."""
    return values.amax(-1) if values.shape[1] else values.new_full(values.shape[:1], -torch.inf)
