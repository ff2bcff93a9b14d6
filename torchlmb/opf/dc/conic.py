"""The DC OPF in cvxpy, and the `CvxpyLayer` that solves it. Flows and angles are variables here."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torchlmb.network.grid import Flags
from torchlmb.opf.backends import layer_arguments
from torchlmb.opf.dc.formulation import DCFormulation
from torchlmb.opf.dc.offers import Terms
from torchlmb.qp.formulation import Scenarios
from torchlmb.qp.tolerances import FAR

# cvxpy forms a dense table of the objective's variables by all the parameters. Past this many entries,
# the costs enter through constraints instead.
DENSE_OBJECTIVE = 2_000_000
# An interior-point method cannot weigh costs that are further from the marginal one than this.
WIDEST_COSTS = 1e6


class Grid(NamedTuple):
    """Kirchhoff's laws, with power counted in units of `bus_power` MW."""

    flow: cp.Variable  # (M,)
    corridors: cp.Expression  # the flow of each corridor's first branch
    balance: cp.Constraint  # (N,)
    constraints: list[cp.Constraint]  # the balance too


def bus_power(formulation: DCFormulation) -> float:
    """A typical bus's MW."""
    return formulation.power / len(formulation.direction)


def grid(formulation: DCFormulation, injection: cp.Expression) -> Grid:
    """The network's equations for the buses' net injections. A branch with no reactance is allowed."""
    topology, limits, unit = formulation.topology, formulation.constraints, bus_power(formulation)
    incidence, on = topology.incidence, topology.in_service
    reactance = np.where(on, topology.reactance, 0.0)
    typical = float(np.median(np.abs(reactance[reactance != 0]))) if reactance.any() else 1.0

    flow, angle = cp.Variable(len(on)), cp.Variable(incidence.shape[1])
    # Angles are scaled so that a typical reactance is 1. A branch out of service gets flow = 0.
    reactance, shift = np.where(on, reactance / typical, 1.0), topology.shift / (typical * unit)
    ohm = cp.multiply(reactance, flow) == incidence @ angle - shift
    withdrawal, constraints = incidence.T @ flow, [ohm, angle[topology.references] == 0]
    if limits.loss_factor.any():
        loss = cp.Variable(len(limits.fixed_loss))
        marginal = sp.csr_array(topology.islands * limits.loss_factor.cpu().numpy()) @ incidence.T
        constraints.append(loss == marginal @ flow + limits.fixed_loss.cpu().numpy() / unit)
        withdrawal = withdrawal + topology.slack.T @ loss
    corridors, balance = limits.lines.corridors.cpu().numpy(), injection - withdrawal == 0
    return Grid(flow, flow[corridors] if len(corridors) else flow, balance, [balance, *constraints])


def data(formulation: DCFormulation, scenarios: Scenarios) -> tuple[Tensor, Terms, list[Tensor]]:
    """The load (B, N), the offers' terms, and the lower and upper bounds of offers and then of corridors."""
    (demand, keywords), offers, limits = scenarios, formulation.offers, formulation.constraints
    terms, load = offers.terms(demand, keywords), (demand + offers.fixed_load) * limits.ptdf.islands.sum(0)
    return load, terms, [*terms[2:], *limits.lines.bounds(keywords.flow_limit, limits.lines.corridors)]


class Answer(NamedTuple):
    """A solver's answer, to its own accuracy, in MW and $/MWh."""

    amounts: Tensor  # (B, J)
    flow: Tensor  # (B, M)
    prices: Tensor  # (B, N): the duals of the buses' balances
    congestion: Tensor  # (B, corridors): positive on a lower limit, negative on an upper
    price: Tensor  # (B, 1): what the solver's costs were counted in


class Layer:
    """The program for one backend, with those bounds that `finite` marks."""

    def __init__(self, formulation: DCFormulation, backend: str, finite: list[Flags]) -> None:
        self._formulation, self.finite = formulation, finite
        buses, offers = formulation.offers.placement.shape
        amounts = cp.Variable(offers)
        load, slope = cp.Parameter(buses), cp.Parameter(offers)
        curvature, tau = cp.Parameter(offers, nonneg=True), cp.Parameter(nonneg=True)

        flow, corridors, balance, constraints = grid(
            formulation, formulation.offers.placement @ amounts - load
        )
        amount_bounds, amount_limits = _between(amounts, *finite[:2])
        flow_bounds, flow_limits = _between(corridors, *finite[2:])
        parameters = [load, curvature, slope, *amount_bounds, *flow_bounds]

        self._rooted = offers * sum(parameter.size for parameter in parameters) > DENSE_OBJECTIVE
        if self._rooted:  # `curvature` is then given as its square root
            spend = cp.Variable()
            constraints.append(spend == slope @ amounts)
            cost = cp.sum_squares(cp.multiply(curvature, amounts)) / 2 + spend
        else:
            cost = curvature @ cp.square(amounts) / 2 + slope @ amounts
        if formulation.options.flow_penalty:
            cost += tau * cp.sum_squares(flow) / 2
            parameters.append(tau)

        problem = cp.Problem(cp.Minimize(cost), [*constraints, *amount_limits, *flow_limits])
        duals = [constraint.dual_variables[0] for constraint in (balance, *flow_limits)]
        # cvxpy drops a variable of size zero, so with no branches any other fills its place.
        results = [amounts, flow if flow.size else amounts, *duals]
        self._layer = CvxpyLayer(problem, parameters, results, **layer_arguments(backend))

    def __call__(self, load: Tensor, terms: Terms, bounds: list[Tensor]) -> Answer:
        """Solve a batch, on the host. Gradients pass back through the backend."""
        formulation, unit, penalty = (
            self._formulation,
            bus_power(self._formulation),
            self._formulation.options.flow_penalty,
        )
        forced = terms.lower.detach().clamp(min=0) - terms.upper.detach().clamp(max=0)
        size = torch.maximum(load.detach().abs().sum(-1, True), forced.sum(-1, True)).clamp(
            min=formulation.power
        )
        price, far = _marginal_price(terms, size), FAR * size
        curvature = (terms.curvature * unit / price).clamp(max=WIDEST_COSTS)
        if self._rooted:
            # The square root has no derivative at zero.
            curvature = curvature.clamp(min=1e-30).sqrt()
        pairs = zip(bounds, map(np.flatnonzero, self.finite), strict=True)
        parameters = [
            load / unit,
            curvature,
            (terms.slope / price).clamp(-WIDEST_COSTS, WIDEST_COSTS),
            *(bound[:, kept.tolist()].clamp(-far, far) / unit for bound, kept in pairs if len(kept)),
            *([penalty * unit / price[:, 0]] if penalty else []),
        ]
        results = self._layer(*(p.expand(len(load), *p.shape[1:]).cpu() for p in parameters))
        amounts, flow, prices, *duals = (result.to(load.device) for result in results)

        congestion = amounts.new_zeros(len(load), len(self.finite[2]))
        for mask, sign in zip(self.finite[2:], (1, -1), strict=True):
            if mask.any():
                congestion[:, np.flatnonzero(mask).tolist()] += sign * duals.pop(0).detach()
        flow = flow[:, : formulation.activities]
        return Answer(amounts * unit, flow * unit, -prices * price, congestion * price, price)


def _marginal_price(terms: Terms, load: Tensor) -> Tensor:
    """(B, 1): roughly the price without a network, from the offers that cost something, in merit order."""
    curvature, slope, lower, upper = (term.detach().expand(len(load), -1) for term in terms)
    width = (upper - lower).clamp(max=load)
    costs, order = (slope.abs() + curvature * width / 2).sort(-1)
    # An offer that costs nothing, or only what regularises it, does not count towards the load.
    counted = (costs > 0) & ((slope.gather(1, order) != 0) | (slope == 0).all(-1, True))
    enough = (width.gather(1, order) * counted).cumsum(-1) >= load / 2
    price = torch.where(counted & enough, costs, costs.amax(-1, True)).amin(-1, True)
    return torch.where(price > 0, price, 1.0)


def _between(quantity: cp.Expression, *finite: Flags) -> tuple[list[cp.Parameter], list[cp.Constraint]]:
    """Lower, then upper bounds where they are finite. They are parameters, for Moreau drops constant ones."""
    sides = [(sign, mask) for sign, mask in zip((-1, 1), finite, strict=True) if mask.any()]
    bounds = [cp.Parameter(int(mask.sum())) for _, mask in sides]
    return bounds, [
        sign * quantity[mask] <= sign * bound for (sign, mask), bound in zip(sides, bounds, strict=True)
    ]
