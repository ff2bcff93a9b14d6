"""From a search's certified answers to tensors that autograd can follow. There are three routes.

`by_chart` serves calls in which only demand varies, `by_newton` serves every call, and `by_solver` swaps
in the layer's own backward pass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlmb.errors import InputError
from torchlmb.opf import backends
from torchlmb.opf.atlas import Atlas
from torchlmb.opf.batched import grouped
from torchlmb.opf.failure import solver_error
from torchlmb.opf.finding import Charted, Pivoted
from torchlmb.opf.market import Market, Watchlist
from torchlmb.opf.offers import Inputs
from torchlmb.opf.opaque import differentiable, transformed
from torchlmb.opf.program import Point, Program, positions
from torchlmb.opf.regime import Layout, Regime
from torchlmb.opf.search import Search

Map = Callable[[Tensor], Tensor]


class Dispatch(NamedTuple):
    """A flat batch's results, before they are sorted by generator and masked."""

    amounts: Tensor  # (B, J)
    flow: Tensor  # (B, M)
    prices: Tensor  # (B, N): the duals of the buses' balances
    duals: Tensor  # (B, W)
    unserved: Tensor | None  # (B, N)
    program: Program
    response: Map  # from some rows to ∂duals/∂rhs between them


def by_newton(market: Market, watch: Watchlist, layout: Layout, inputs: Inputs, found: Pivoted) -> Dispatch:
    """With the regime fixed, autograd sees one Newton step on its KKT system."""
    program = market.program(inputs, watch)
    regime = Regime(program, layout._replace(which=found.which))
    status, values, duals = regime.step(program, Point(found.status, found.values, found.duals))
    amounts, unserved = values[:, : program.offers], market.unserved(status, inputs.demand)
    flow = market.flows(amounts, inputs.demand)
    return Dispatch(amounts, flow, duals @ watch.rows, duals, unserved, program, regime.response)


def by_chart(market: Market, atlas: Atlas, demand: Tensor, found: Charted) -> Dispatch:
    """On its chart each result is affine in demand, so its derivative is one of the chart's gains."""
    charts, rows, offers, which = atlas.charts, atlas.watch.rows, atlas.program.offers, found.which

    def to_duals(change: Tensor) -> Tensor:
        return grouped(change @ rows.T, which, charts.dual_gain)

    def from_duals(gradient: Tensor) -> Tensor:
        return grouped(gradient, which, charts.dual_gain.mT) @ rows

    def to_amounts(change: Tensor) -> Tensor:
        return (grouped(change @ rows.T, which, charts.gauge_gain) * charts.free[which])[:, :offers]

    def from_amounts(gradient: Tensor) -> Tensor:
        return grouped(pad(gradient, (0, len(rows))) * charts.free[which], which, charts.gauge_gain.mT) @ rows

    def to_flow(change: Tensor) -> Tensor:
        return market.ptdf.apply(market.offers.placed(to_amounts(change), -change))

    def from_flow(gradient: Tensor) -> Tensor:
        by_injection = market.ptdf.transposed(gradient)
        return from_amounts(market.offers.seen_by(by_injection)) - by_injection

    def response(some: Tensor) -> Tensor:
        return charts.dual_gain[:, some[:, None], some].index_select(0, which)

    amounts = _affine(found.amounts, demand, to_amounts, from_amounts)
    flow = _affine(found.flow, demand, to_flow, from_flow)
    duals = _affine(found.duals, demand, to_duals, from_duals)
    return Dispatch(amounts, flow, duals @ rows, duals, None, atlas.program, response)


def by_solver(search: Search, inputs: Inputs, solved: Tensor, smooth: Tensor, exact: Dispatch) -> Dispatch:
    """The exact values, carrying the gradients of the layer's own backward pass."""
    if any(map(transformed, inputs)):
        raise InputError('derivative="solver" supports neither torch.func nor forward mode; use "exact"')
    scenarios = positions(solved)
    if not (len(scenarios) and any(map(differentiable, inputs))):
        return exact
    search.layer_solves += len(scenarios)
    failures, unique, expected = {}, smooth[scenarios], exact.prices[smooth]
    tolerance = 1e-4 * float(exact.program.price.max())
    for backend in backends.DIFFERENTIATING:
        answer = search.layers.solve(backend, inputs.take(scenarios))
        if isinstance(answer, Exception):
            failures[backend] = answer
        elif not torch.allclose(answer.prices[unique], expected, rtol=1e-4, atol=tolerance):
            failures[backend] = RuntimeError("its prices are not the certified ones")
        else:
            pairs = zip(exact[:3], answer[:3], strict=True)
            amounts, flow, prices = (
                v.detach().index_add(0, scenarios, rough - rough.detach()) for v, rough in pairs
            )
            return exact._replace(amounts=amounts, flow=flow, prices=prices)
    raise solver_error('derivative="solver" failed', failures)


def _affine(value: Tensor, demand: Tensor, apply: Map, transposed: Map) -> Tensor:
    """`value`, as the result of an affine map of `demand` whose linear part is given."""
    if transformed(demand):
        return value + apply(demand - demand.detach())
    return _Known.apply(demand, value, transposed) if differentiable(demand) else value


class _Known(torch.autograd.Function):
    """Reverse mode with no forward work, so that a result which no loss uses costs nothing."""

    generate_vmap_rule = True

    @staticmethod
    def forward(demand: Tensor, value: Tensor, transposed: Map) -> Tensor:
        return value.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Map], output: Tensor) -> None:
        ctx.transposed = inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.transposed(gradient), None, None
