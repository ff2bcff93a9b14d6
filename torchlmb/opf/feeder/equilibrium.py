"""Newton's method for the prices at which a transmission network and its feeders agree."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmb.tensors import algebra

TOLERANCE = 1e-9  # of the price, or of 1 $/MWh if that is more
_ROUNDING = 1e-13
_ITERATIONS = 120
_REGULARISATION = 1e-9
_LEVEL = 1e-6
_DECREASE = 1e-2  # of what the linearisation promises
_SHORT_STEP = 1e-3  # of the price
_RUNAWAY = 1e4  # times the first guess, or 100 $/MWh if that is more

# From rows (b,) and their prices (b, H) to the mismatch, NaN where a model fails, and its Jacobian.
Mismatch = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Equilibrium(NamedTuple):
    """Where the search ended, for B scenarios and H buses."""

    price: Tensor  # (B, H)
    mismatch: Tensor  # (B, H)
    jacobian: Tensor  # (B, H, H)
    converged: Tensor  # (B,)
    runaway: Tensor  # (B,) a price grew without bound, as it does when no dispatch serves the demand


def find_equilibrium(mismatch: Mismatch, start: Tensor) -> Equilibrium:
    """Find a root of a continuous, piecewise-smooth mismatch, from the (B, H) prices `start`.

    A local unit with a linear cost goes from off to full over a sliver of prices, and plain Newton steps
    would hop over that sliver for ever. A trust region that halves at each overshoot closes in on it.
    """
    price, pending = start.clone(), torch.arange(len(start), device=start.device)
    gap, jacobian = mismatch(pending, price)
    radius, ceiling = _magnitude(start), _RUNAWAY * _magnitude(start).clamp(min=100)
    improving = torch.ones_like(radius, dtype=torch.bool)
    ridge = _REGULARISATION * torch.eye(start.shape[-1], dtype=start.dtype, device=start.device)

    for _ in range(_ITERATIONS):
        error = _error(gap, price)
        pending = pending[((error > _ROUNDING) & (_magnitude(price) < ceiling))[pending]]
        if not len(pending):
            break
        step = -algebra.solve(jacobian[pending] + ridge, gap[pending])
        full = step.abs().amax(-1)
        length = torch.minimum(full, radius[pending])
        trial = price[pending] + step * (length / full)[:, None]
        trial_gap, trial_jacobian = mismatch(pending, trial)

        # Level ground counts as progress: the mismatch is flat while no unit responds to the price. A hop to
        # a mismatch of the same size and the other sign does not, or the next step would hop back.
        size = gap[pending].norm(dim=-1)
        level = (trial_gap - gap[pending]).norm(dim=-1) <= _LEVEL * size
        better = level | (trial_gap.norm(dim=-1) < (1 - _DECREASE * length / full) * size)
        valid, short = trial_gap.isfinite().all(-1), length < _SHORT_STEP * _magnitude(trial)
        # One step past the tolerance reaches rounding, so that an answer does not depend on the path to it.
        last = error[pending] < TOLERANCE
        # A short step is taken even uphill, since only from beyond a kink can the way on be seen.
        taken = better | (valid & short & ~last)
        rows = pending[taken]
        price[rows], gap[rows], jacobian[rows] = trial[taken], trial_gap[taken], trial_jacobian[taken]

        wider = torch.where(improving[pending], torch.maximum(3 * length, radius[pending]), radius[pending])
        radius[pending], improving[pending] = torch.where(better, wider, length / 2), better
        pending = pending[~last & (valid | ~short)]

    return Equilibrium(price, gap, jacobian, _error(gap, price) < TOLERANCE, _magnitude(price) >= ceiling)


def _magnitude(price: Tensor) -> Tensor:
    return price.abs().amax(-1).clamp(min=1)


def _error(gap: Tensor, price: Tensor) -> Tensor:
    return (gap.abs() / price.abs().clamp(min=1)).amax(-1)
