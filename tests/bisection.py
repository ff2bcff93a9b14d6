"""Expected prices from an outside solver, whose breakpoints are found by bisection."""

import numpy as np

from tests.peer import Peer


def exact_peer(network, primal_tol=1e-11):
    """An active-set solver at its tightest, so that prices are exact right up to a breakpoint."""
    if network.generators.quadratic_cost[network.generators.in_service].any():
        # With its default proximal weight, linear costs leave errors of 1e-8 in the prices.
        proximal = {"eps_prox": -0.1, "eta_prox": 1e-10}
        return Peer(network, "DAQP", primal_tol=primal_tol, dual_tol=1e-13, iter_limit=100_000, **proximal)
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    # Scaling by PTDFs that are nearly zero makes the simplex method fail.
    return Peer(network, "HiGHS", small_matrix_value=1e-12, simplex_scale_strategy=0, **tight)


def expected_prices(solve, demand, spread, error=1e-11):
    """E[LMP] over demand + t·spread for a triangular t, or None if part of that is infeasible.

    `solve` gives the LMPs (B, N) of demands (B, N). An interval is halved until prices are affine on it, or
    until it is so short that it holds no more than `error` of the largest price.
    """

    def at(t):
        return solve((demand + t * spread)[None])[0]

    # The golden section cannot land on the round numbers at which made-up cases have their breakpoints.
    section, known = (5**0.5 - 1) / 2, {t: at(t) for t in (-1.0, 0.0, 1.0)}
    if np.isnan(list(known.values())).any():
        return None
    scale, total = max(np.abs(list(known.values())).max(), 1.0), 0.0
    waiting = [(0.0, 1.0, known[0], known[1]), (-1.0, 0.0, known[-1], known[0])]
    while waiting:
        a, b, left, right = waiting.pop()
        middle = at(t := a + section * (b - a))
        if not (b - a) * np.abs(middle - left - section * (right - left)).max() > error * scale:
            total += _weighted(a, t, left, middle) + _weighted(t, b, middle, right)
        else:
            waiting += [(t, b, middle, right), (a, t, left, middle)]
    return total


def _weighted(a, b, left, right):
    """The integral of an affine function times 1 − |t|."""
    first, last = 1 - abs(a), 1 - abs(b)
    return (b - a) * (left * (2 * first + last) + right * (first + 2 * last)) / 6
