"""Reach a certified optimum: by pivoting from a known regime, or afresh through the layer."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlmb.opf import backends
from torchlmb.opf.certificate import certified, margins
from torchlmb.opf.infeasibility import relax
from torchlmb.opf.layer import Answer, Layers
from torchlmb.opf.market import Market, Watchlist
from torchlmb.opf.memory import Memory
from torchlmb.opf.offers import Inputs
from torchlmb.opf.pivot import INFEASIBLE, OPTIMAL, UNDECIDED, merit_order, pivot, prepared
from torchlmb.opf.polish import read_regime, resting
from torchlmb.opf.program import Point, Program, positions
from torchlmb.opf.regime import Layout, Regime
from torchlmb.opf.tolerances import (
    CROSSING,
    FLOW_SLACK,
    PLAUSIBLE,
    POWER_SLACK,
    PRICE_JUMP,
    PRICE_NOISE,
    PRICE_TOLERANCE,
    PROBE,
    TIE_BREAK,
)

# The most overloaded lines that one scenario adds to the watchlist at a time.
NEW_LINES = 32


class Outcome(NamedTuple):
    """What is known of a batch."""

    point: Point
    verdict: Tensor  # (B,)
    nudge: Tensor  # (B,): MW along the probe that would cross a kink at this demand; 0 if there is none

    def put(self, scenarios: Tensor, other: Self) -> Self:
        """This outcome with some scenarios replaced. It may be changed in place."""
        self.verdict[scenarios], self.nudge[scenarios] = other.verdict, other.nudge
        return self._replace(point=self.point.put(scenarios, other.point))


class Descent:
    """A market with its layers and its memory. The memory changes speed, never an answer."""

    def __init__(self, market: Market) -> None:
        self.market = market
        self.layers = Layers(market)
        self.memory = Memory.empty(market)
        self.layer_solves = 0
        self.failures: dict[str, Exception] = {}

    @property
    def watch(self) -> Watchlist:
        """The rows of the programs, which grow as more lines matter."""
        return self.memory.watch

    def program(self, inputs: Inputs) -> Program:
        """The program over the present watchlist."""
        return self.market.program(inputs, self.watch)

    def descend(self, inputs: Inputs, start: Point | None = None, tie_break: float = TIE_BREAK) -> Outcome:
        """Pivot to the optimum of the watched rows, certify it, and go on if another line needs watching."""
        market, watch = self.market, self.watch
        program = self.program(inputs)
        tilted = prepared(program, tie_break)
        start = self.memory.recall(tilted) if start is None else start.widened(len(watch.rows))
        point, verdict = pivot(tilted, start, PRICE_TOLERANCE if tie_break else PRICE_NOISE)

        regime = Regime(program, Layout.of(program, point.status))
        exact = regime.settle(program, point)
        flow = market.flows(exact.values[:, : program.offers], inputs.demand)
        overload = market.lines.overload(flow, inputs.flow_limit)
        optimal, touching = verdict == OPTIMAL, -POWER_SLACK * program.power
        holds = optimal & certified(program, exact) & (_largest(overload) <= FLOW_SLACK * program.power)[:, 0]
        # A line that only touches its limit is watched too, since it may mark a kink.
        overload.masked_fill_(torch.isin(market.lines.leader, watch.corridors), -torch.inf)
        unfinished = optimal & (_largest(overload) > touching)[:, 0]
        nudge = self._nudge(inputs, program, regime, exact, holds & ~unfinished)
        outcome = Outcome(exact, torch.where(optimal & ~holds, UNDECIDED, verdict), nudge)

        if len(again := positions(unfinished)):
            worst, branch = overload[again].topk(min(NEW_LINES, overload.shape[1]))
            self._watch_more(market.lines.leader[branch[worst > touching[again]]])
            outcome = outcome.put(again, self.descend(inputs.take(again), point.take(again), tie_break))
        # Breaking ties can tip a scenario that is a hair from a change of regime to the wrong side.
        if tie_break and len(again := positions(optimal & ~holds & ~unfinished)):
            outcome = outcome.put(again, self.descend(inputs.take(again), point.take(again), 0.0))
        return outcome

    def ask_layer(self, inputs: Inputs) -> Outcome:
        """Solve one scenario afresh. A backend's failure, or its claim of infeasibility, decides nothing."""
        self.layer_solves += 1
        self.failures, verdict = {}, UNDECIDED
        for backend in backends.FORWARD:
            answer = self.layers.solve(backend, inputs)
            if isinstance(answer, Exception):
                self.failures[backend] = answer.with_traceback(None)
            elif (start := self._polish(inputs, answer)) is None:
                self.failures[backend] = RuntimeError("its answer breaks the constraints")
            elif (outcome := self.descend(inputs, start)).verdict != UNDECIDED:
                return outcome
            else:
                self.failures[backend] = RuntimeError("its answer could not be certified")
            if (
                len(self.failures) == 1
                and (relaxed := relax(self.market, inputs))
                and relaxed.matters(self.market)
            ):
                verdict = INFEASIBLE
                break
        point = merit_order(self.program(inputs))
        return Outcome(
            point, point.status.new_full((1,), verdict, dtype=torch.long), point.duals.new_zeros(1)
        )

    def _watch_more(self, corridors: Tensor) -> None:
        new = corridors.unique()
        new = new[~torch.isin(new, self.watch.corridors)]
        self.memory = self.memory._replace(watch=self.market.watch(new, self.watch))

    def _polish(self, inputs: Inputs, answer: Answer) -> Point | None:
        """The regime of a solver's answer, or None if that answer is nowhere near feasible."""
        market, corridors = self.market, self.market.lines.corridors
        program = self.program(inputs)
        values = torch.nn.functional.pad(answer.amounts, (0, len(program.matrix)))
        errors = [
            program.excess(values)[:, : program.offers],
            program.mismatch(values)[:, : len(market.fixed_loss)].abs(),
            market.lines.overload(market.flows(answer.amounts, inputs.demand), inputs.flow_limit),
        ]
        if not (torch.cat(errors, 1).max() < PLAUSIBLE * program.power and answer.prices.isfinite().all()):
            return None
        unit = market.power / inputs.demand.shape[1]
        bounds = market.lines.bounds(inputs.flow_limit, corridors)
        binds = resting(answer.flow[:, corridors], answer.congestion * unit / program.price, *bounds)[0] != 0
        self._watch_more(corridors[binds])

        program, watched = prepared(self.program(inputs), TIE_BREAK), self.watch.corridors
        flow, energy = answer.flow[:, watched], answer.prices @ market.ptdf.slack.T
        congestion = answer.congestion[:, torch.searchsorted(corridors, watched)]
        penalty = market.options.flow_penalty * market.lines.weight(watched) * flow
        values = torch.cat([answer.amounts, torch.zeros_like(energy), flow], 1)
        return read_regime(program, values, torch.cat([energy, congestion - penalty], 1), unit)

    def _nudge(self, inputs: Inputs, program: Program, regime: Regime, point: Point, final: Tensor) -> Tensor:
        """How far along the probe every vanishing margin that moves with demand is clearly crossed."""
        here, step = margins(program, point, point), PROBE * program.power
        nudge, price = torch.zeros_like(here[:, 0]), self.market.options.shedding_price
        if price is not None:
            # Where there is no demand and power is dearer than shedding, a MW more and a MW less differ.
            dearer = (inputs.demand == 0) & (point.duals @ self.watch.rows > price * (1 + PRICE_JUMP))
            nudge = CROSSING * POWER_SLACK * program.power[:, 0] * dearer.any(-1)
        if (final & (here.amin(-1) < 1)).any():
            # Margins are linear in demand, except that shedding's bounds stop at zero.
            for side in (1,) if price is None else (1, -1):
                moved = self.program(self.market.probed(inputs, side * step))._replace(power=program.power)
                change = (margins(moved, regime.step(moved, point), point) - here).abs()
                slowest = torch.where((here < 1) & (change > CROSSING), change, torch.inf).amin(-1)
                nudge = torch.maximum(nudge, CROSSING * step[:, 0] / slowest)
        return torch.where(final, nudge, 0.0)


def _largest(values: Tensor) -> Tensor:
    """(B, 1): each row's largest entry, and −∞ for a row with none."""
    return values.amax(-1, keepdim=True) if values.shape[1] else values.new_full((len(values), 1), -torch.inf)
