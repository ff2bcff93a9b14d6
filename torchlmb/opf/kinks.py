"""Tell a kink in the prices from a harmless tie, by looking at both sides of it."""

import torch
from torch import Tensor

from torchlmb.opf.descent import Descent, Outcome
from torchlmb.opf.offers import Inputs
from torchlmb.opf.pivot import OPTIMAL
from torchlmb.opf.program import Point, positions
from torchlmb.opf.regime import Layout, Regime
from torchlmb.opf.tolerances import PRICE_JUMP, PROBE

FURTHER_NUDGES = 2


def face_kinks(descent: Descent, inputs: Inputs, outcome: Outcome) -> tuple[Point, Tensor]:
    """Each scenario's point, on the side of more demand where that is feasible, and whether it is smooth."""
    point, smooth = outcome.point, outcome.verdict == OPTIMAL
    if len(suspects := positions(outcome.nudge > 0)):
        both, nudge = suspects.repeat(2), outcome.nudge[suspects, None]
        twice, nudges = inputs.take(both), torch.cat([nudge, -nudge])
        away = descent.descend(descent.market.probed(twice, nudges), point.take(both))
        # The next regime may have a margin of zero too, and one that takes longer to cross.
        for _ in range(FURTHER_NUDGES):
            if away.nudge.any():
                nudges = nudges + nudges.sign() * away.nudge[:, None]
                away = descent.descend(descent.market.probed(twice, nudges), away.point)
        # Coming back undoes the ordinary changes of regime on the way, and keeps those at the kink.
        # A tilt would move the kink a hair, and bring both sides back to the same regime.
        back = descent.descend(twice, away.point, tie_break=0.0)
        reached = ((away.verdict == OPTIMAL) & (back.verdict == OPTIMAL)).view(2, -1)
        smooth[suspects] = reached.all(0) & _sides_agree(descent, twice, back.point, nudges)
        chosen = positions(reached.any(0))
        point = point.put(suspects[chosen], back.point.take(chosen + len(suspects) * ~reached[0, chosen]))
    return point.widened(len(descent.watch.rows)), smooth


def _sides_agree(descent: Descent, inputs: Inputs, sides: Point, nudges: Tensor) -> Tensor:
    """Whether the regimes in the batch's two halves give the same prices, with the same slope."""
    market, program = descent.market, descent.program(inputs)
    sides = sides.widened(len(program.matrix))
    regime = Regime(program, Layout.of(program, sides.status))
    unserved = market.unserved(sides.status, market.probed(inputs, nudges).demand)
    further = descent.program(market.probed(inputs, nudges.sign() * PROBE * program.power))
    here, there = (
        market.capped(regime.settle(each, sides).duals @ descent.watch.rows, unserved)
        for each in (program, further)
    )
    above, below = torch.cat([here, (there - here) * nudges.sign()], 1).chunk(2)
    return ((above - below).abs() <= PRICE_JUMP * program.price_scale(sides.duals).chunk(2)[0]).all(-1)
