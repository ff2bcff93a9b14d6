"""The DC OPF in cvxpy, wrapped in a `CvxpyLayer`. This is the module's solver."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torchlmb.opf.backends import layer_arguments
from torchlmb.opf.market import Market
from torchlmb.opf.offers import Inputs
from torchlmb.opf.tolerances import FAR

# cvxpy forms a dense table of the objective's variables by all the parameters. Past this many entries,
# the costs enter through constraints instead.
DENSE_OBJECTIVE = 2_000_000


class Answer(NamedTuple):
    """A solver's answer, to its own accuracy, in MW and $/MWh."""

    amounts: Tensor  # (B, J)
    flow: Tensor  # (B, M)
    prices: Tensor  # (B, N): the duals of the buses' balances
    congestion: Tensor  # (B, corridors): positive on a lower limit, negative on an upper


class Physics(NamedTuple):
    """Kirchhoff's laws, with power counted in units of `unit` MW."""

    unit: float
    flow: cp.Variable  # (M,)
    withdrawal: cp.Expression  # (N,): what leaves each bus along branches or as losses
    constraints: list[cp.Constraint]


def physics(market: Market) -> Physics:
    """The network's equations. Flows are variables, which keeps them well scaled and allows ties."""
    topology = market.topology
    incidence, on = topology.incidence, topology.in_service
    unit = market.power / incidence.shape[1]
    reactance = np.where(on, topology.reactance, 0.0)
    typical = float(np.median(np.abs(reactance[reactance != 0]))) if reactance.any() else 1.0

    flow, angle = cp.Variable(len(on)), cp.Variable(incidence.shape[1])
    # Angles are scaled so that a typical reactance is 1. A branch out of service gets flow = 0.
    reactance, shift = np.where(on, reactance / typical, 1.0), topology.shift / (typical * unit)
    ohm = cp.multiply(reactance, flow) == incidence @ angle - shift
    withdrawal, constraints = incidence.T @ flow, [ohm, angle[topology.references] == 0]
    if market.loss_factor.any():
        loss = cp.Variable(len(market.fixed_loss))
        marginal = sp.csr_array(topology.islands * market.loss_factor.cpu().numpy()) @ incidence.T
        constraints.append(loss == marginal @ flow + market.fixed_loss.cpu().numpy() / unit)
        withdrawal = withdrawal + topology.slack.T @ loss
    return Physics(unit, flow, withdrawal, constraints)


class Layer:
    """The program for one backend, with those bounds that `finite` marks."""

    def __init__(self, market: Market, backend: str, finite: list[Tensor]) -> None:
        self.market, self.finite = market, finite
        buses, offers = market.offers.placement.shape
        self._unit, flow, withdrawal, constraints = physics(market)
        amounts = cp.Variable(offers)
        load, slope = cp.Parameter(buses), cp.Parameter(offers)
        curvature, tau = cp.Parameter(offers, nonneg=True), cp.Parameter(nonneg=True)

        balance = market.offers.placement @ amounts - withdrawal == load

        corridors = flow[market.lines.corridors.cpu().numpy()] if len(market.lines.corridors) else flow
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
        if market.options.flow_penalty:
            cost += tau * cp.sum_squares(flow) / 2
            parameters.append(tau)

        problem = cp.Problem(cp.Minimize(cost), [balance, *amount_limits, *flow_limits, *constraints])
        duals = [constraint.dual_variables[0] for constraint in (balance, *flow_limits)]
        # cvxpy drops a variable of size zero, so with no branches any other fills its place.
        results = [amounts, flow if flow.size else amounts, *duals]
        self._layer = CvxpyLayer(problem, parameters, results, **layer_arguments(backend))

    def __call__(self, inputs: Inputs) -> Answer:
        """Solve a batch, on the host. Gradients pass back through the backend."""
        market, unit = self.market, self._unit
        terms = market.offers.terms(inputs)
        price = market.offers.typical_price(terms, market.power)
        curvature = terms.curvature * unit / price
        if self._rooted:
            # The square root has no derivative at zero.
            curvature = curvature.clamp(min=1e-30).sqrt()
        far = FAR * market.scale(inputs, terms)
        pairs = zip(all_bounds(market, inputs), self.finite, strict=True)
        parameters = [
            (inputs.demand + market.offers.fixed_load) * market.ptdf.islands.sum(0) / unit,
            curvature,
            terms.slope / price,
            *(bound[:, mask].clamp(-far, far) / unit for bound, mask in pairs if mask.any()),
            *([market.options.flow_penalty * unit / price[:, 0]] if market.options.flow_penalty else []),
        ]
        batch = len(inputs.demand)
        results = self._layer(*(p.expand(batch, *p.shape[1:]).cpu() for p in parameters))
        amounts, flow, prices, *duals = (result.to(market.device) for result in results)

        congestion = amounts.new_zeros(batch, len(market.lines.corridors))
        for mask, sign in zip(self.finite[2:], (1, -1), strict=True):
            if mask.any():
                congestion[:, mask] += sign * duals.pop(0).detach()
        flow = flow[:, : len(market.lines.leader)]
        return Answer(amounts * unit, flow * unit, -prices * price, congestion * price)


class Layers:
    """One layer a backend, built on first use and again when other bounds are finite."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._built: dict[str, Layer] = {}

    def solve(self, backend: str, inputs: Inputs) -> Answer | Exception:
        """The backend's answer, or the reason why it has none."""
        finite = [bound.isfinite().any(0) for bound in all_bounds(self._market, inputs)]
        try:
            # The libraries make their tensors on the default device. Their warnings about accuracy are
            # no concern of the caller's, since every answer is certified afterwards.
            with torch.device("cpu"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                layer = self._built.get(backend)
                if layer is None or not all(map(torch.equal, finite, layer.finite)):
                    layer = self._built[backend] = Layer(self._market, backend, finite)
                return layer(inputs)
        except Exception as error:  # each backend has its own exceptions, and another backend may succeed
            return error


def all_bounds(market: Market, inputs: Inputs) -> tuple[Tensor, ...]:
    """The lower and upper bounds of the offers, then those of every corridor."""
    terms = market.offers.terms(inputs)
    return (terms.lower, terms.upper, *market.lines.bounds(inputs.flow_limit, market.lines.corridors))


def _between(quantity: cp.Expression, *finite: Tensor) -> tuple[list[cp.Parameter], list[cp.Constraint]]:
    """Lower, then upper bounds where they are finite. They are parameters, for Moreau drops constant ones."""
    sides = [(sign, mask.cpu().numpy()) for sign, mask in zip((-1, 1), finite, strict=True) if mask.any()]
    bounds = [cp.Parameter(int(mask.sum())) for _, mask in sides]
    return bounds, [
        sign * quantity[mask] <= sign * bound for (sign, mask), bound in zip(sides, bounds, strict=True)
    ]
