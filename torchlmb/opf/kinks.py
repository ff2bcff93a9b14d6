"""Tell a kink in the prices from a harmless tie, by looking at both sides of it."""

import torch
from torch import Tensor

from torchlmb.opf.descent import Descent, Outcome
from torchlmb.opf.offers import Inputs
from torchlmb.opf.pivot import OPTIMAL
from torchlmb.opf.program import Point, positions
from torchlmb.opf.regime import Layout, Regime
from torchlmb.opf.tolerances import PRICE_JUMP, PROBE


def face_kinks(descent: Descent, inputs: Inputs, outcome: Outcome) -> tuple[Point, Tensor]:
    """Each scenario's point, on the side of more demand where that is feasible, and whether it is smooth."""
    market, point, smooth = descent.market, outcome.point, outcome.verdict == OPTIMAL
    if len(suspects := positions(outcome.nudge > 0)):
        both, nudge = suspects.repeat(2), outcome.nudge[suspects, None]
        twice = inputs.take(both)
        # Coming back undoes the ordinary changes of regime on the way, and keeps those at the kink.
        # A tilt would move the kink a hair, and bring both sides back to the same regime.
        away = descent.descend(market.probed(twice, torch.cat([nudge, -nudge])), point.take(both))
        back = descent.descend(twice, away.point, tie_break=0.0)
        reached = ((away.verdict == OPTIMAL) & (back.verdict == OPTIMAL)).view(2, -1)
        smooth[suspects] = reached.all(0) & _sides_agree(descent, twice, back.point)
        chosen = positions(reached.any(0))
        point = point.put(suspects[chosen], back.point.take(chosen + len(suspects) * ~reached[0, chosen]))

    point = point.widened(len(descent.watch.rows))
    if (price := market.options.shedding_price) is not None:
        # Where there is no demand and power is dearer than shedding, a MW more and a MW less differ.
        smooth &= ~((inputs.demand == 0) & (point.duals @ descent.watch.rows > price * (1 + PRICE_JUMP))).any(
            -1
        )
    return point, smooth


def _sides_agree(descent: Descent, inputs: Inputs, sides: Point) -> Tensor:
    """Whether the regimes in the batch's two halves give the same prices, with the same slope."""
    market, program = descent.market, descent.program(inputs)
    sides = sides.widened(len(program.matrix))
    regime, gaps = Regime(program, Layout.of(program, sides.status)), []
    for probed in (inputs, market.probed(inputs, PROBE * program.power)):
        duals = regime.settle(descent.program(probed), sides).duals
        above, below = market.capped(
            duals @ descent.watch.rows, market.unserved(sides.status, probed.demand)
        ).chunk(2)
        gaps.append((above - below).abs() / program.price_scale(duals).chunk(2)[0])
    return torch.cat(gaps, 1).amax(-1) <= PRICE_JUMP
