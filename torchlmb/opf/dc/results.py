"""What the caller sees of an optimum: by element, masked, in the caller's shape and dtype."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlmb.opf.dc.formulation import DCFormulation
from torchlmb.opf.solution import BALANCE, SHEDDING, Sensitivity, Solution
from torchlmb.qp.derivative import Attached, Derivative
from torchlmb.qp.expectation import ExpectedDerivative
from torchlmb.qp.program import OPTIMAL, Optimum
from torchlmb.tensors.batch import positions
from torchlmb.tensors.transforms import affine

# From (B, ·) in float64 to what the caller gets.
Shaped = Callable[[Tensor], Tensor]


def flows(formulation: DCFormulation, flow: Tensor, amounts: Tensor, demand: Tensor) -> Tensor:
    """The flows (B, M) that the search has checked, as a function of the amounts and the demand."""
    offers, ptdf = formulation.offers, formulation.constraints.ptdf

    def transposed(gradient: Tensor) -> tuple[Tensor, Tensor]:
        by_injection = ptdf.transposed(gradient)
        return offers.seen_by(by_injection), -by_injection

    return affine(
        flow, lambda more, load: ptdf.apply(offers.placed(more, -load)), transposed, amounts, demand
    )


def solution(
    formulation: DCFormulation,
    optimum: Optimum,
    amounts: Tensor,
    flow: Tensor,
    lmp: Tensor,
    cost: Tensor,
    shaped: Shaped,
) -> Solution:
    """The offers' amounts, sorted by generator, DC line and bus."""
    generation, on_links, shed = formulation.offers.by_element(amounts)
    if formulation.options.dc_lines:
        flow = torch.cat([flow, on_links], 1)
    cost = cost + formulation.offers.constant_cost
    return Solution(
        *map(shaped, (lmp, generation, flow, cost, shed, optimum.status == OPTIMAL, optimum.smooth))
    )


def sensitivity(
    formulation: DCFormulation,
    derivative: Derivative,
    attached: Attached,
    solved: Solution,
    shaped: Shaped,
) -> Sensitivity:
    """The prices by cause: over every balance, and the other rows that bind in some scenario."""
    labels, rows, unserved = derivative.labels, derivative.rows, attached.capped
    # In the order of their labels, and not that in which the module happened to meet them.
    binding = positions(derivative.binding() | (labels < 0))
    binding, dtype = binding[labels[binding].argsort(stable=True)], solved.lmp.dtype
    return Sensitivity(
        solved,
        rows[binding].to(dtype),
        labels[binding]
        .clamp(min=BALANCE)
        .masked_fill(labels[binding] == ExpectedDerivative.CAPPED, SHEDDING),
        shaped(attached.duals[:, binding]),
        shaped(attached.response(binding)),
        None if unserved is None else shaped(unserved),
        formulation.constraints.loss_factor.to(dtype, copy=True),
    )
