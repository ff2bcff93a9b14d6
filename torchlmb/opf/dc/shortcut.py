"""Whether a call of `DCOPF` can go through the compiled kernels. Only then are they loaded."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchlmb.opf.dc.formulation import DCFormulation
from torchlmb.opf.dc.inputs import Keywords
from torchlmb.qp.solver import Solver

# Solves for demand and the keywords in order, giving a `Linearised` if asked and otherwise a `Solution`.
General = Callable[[Sequence[Tensor], bool], Any]

# Few critical regions serve a large batch on a small network by matrix products, faster than any loop.
LARGE_BATCH, SMALL_NETWORK, FEW_REGIONS = 512, 1000, 128

_PLAIN, _DTYPES = (Tensor, torch.nn.Parameter), (torch.float64, torch.float32)


def plain_inputs(demand: Any, defaults: Sequence[Tensor], overrides: dict[str, Any]) -> list[Tensor] | None:
    """Demand and the keywords in order, if all are ordinary CPU tensors that no transform follows."""
    # The first is the test that `torch.autograd.Function` itself makes, and the second `unpack_dual`'s.
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return None
    if torch._C._len_torch_dispatch_stack():  # a tracer would record the kernels' results as constants
        return None
    tensors = [demand, *defaults]
    for name, value in overrides.items():
        if value is not None:
            if name not in Keywords._fields:
                return None
            number = isinstance(value, int | float)
            tensors[1 + Keywords._fields.index(name)] = defaults[0].new_tensor(value) if number else value
    for each in tensors:
        if type(each) not in _PLAIN or not each.is_cpu or each.dtype not in _DTYPES:
            return None
    return tensors


def attempt(
    formulation: DCFormulation,
    solver: Solver,
    tensors: list[Tensor],
    general: General,
    linearise: bool,
    mask: bool,
) -> Any:
    """The call's result, or None if it must go the general way."""
    wanted = [k for k, each in enumerate(tensors) if each.requires_grad] if torch.is_grad_enabled() else []
    count = tensors[0].shape[:-1].numel()
    if (linearise and wanted) or not solver.compiles(count, bool(wanted), formulation.spread is not None):
        return None
    if solver.search == "auto" and count >= LARGE_BATCH and _suits_regions(formulation, solver, tensors):
        return None
    return _compiled()(formulation, solver, tensors, general, wanted, linearise, mask)


@cache
def _compiled() -> Callable[..., Any]:
    from torchlmb.opf.dc.compiled import call

    return call.solve


def _suits_regions(formulation: DCFormulation, solver: Solver, tensors: list[Tensor]) -> bool:
    regions, plain = solver.memory.regions, formulation.corners is None and formulation.spread is None
    few = len(formulation.direction) <= SMALL_NETWORK and (regions is None or regions.known <= FEW_REGIONS)
    return plain and few and not any(each.dim() > 1 or each.requires_grad for each in tensors[1:])
