"""A compiled call as one node of autograd's graph: a plain gradient by the kernels, and all else by torch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmb.errors import silenced
from torchlmb.opf.dc.compiled import results, search
from torchlmb.opf.dc.compiled.kernels import STATUS, Inputs, Outputs
from torchlmb.opf.dc.compiled.results import Solved
from torchlmb.opf.dc.compiled.search import NO_RESPONSE, NOTHING
from torchlmb.qp.program import OPTIMAL

Gradients = Sequence[Tensor | None]


class Attach(torch.autograd.Function):
    """It takes the call with the places of the inputs that need a gradient, and then those inputs.

    After the results it returns its own copies of those inputs. The caller cannot edit them in place, and
    a derivative of higher order passes through them.
    """

    @staticmethod
    def forward(ctx: Any, call: tuple[Solved, list[int]], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.call = solved, which = call
        copies = [solved.tensor(k) for k in which]
        ctx.save_for_backward(*copies)
        ctx.set_materialize_grads(False)
        return *results.numbers(solved), *copies

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        (solved, which), passed = ctx.call, gradients[5:]
        found = None if torch.is_grad_enabled() else _by_kernels(solved, which, gradients[:4])
        found = found or _by_torch(solved, which, ctx.saved_tensors, gradients[:5])
        return None, *map(_sum, found, passed)


def _sum(found: Tensor | None, passed: Tensor | None) -> Tensor | None:
    if found is None or passed is None:
        return passed if found is None else found
    return found.sum_to_size(passed.shape) + passed


def _by_kernels(solved: Solved, which: list[int], gradients: Gradients) -> Gradients | None:
    found, count = solved.found, len(solved.found.facts)
    try:
        given = [
            NOTHING
            if each is None
            else np.array(each.numpy(), np.float64, order="C").reshape(count, each.numel() // count)
            for each in gradients
        ]
    except (RuntimeError, TypeError):  # a batch of gradients under vmap has no array
        return None
    into = [NOTHING] * len(solved.inputs)
    for k in which:
        into[k] = np.zeros((count, solved.inputs[k].shape[1]))
    lmp, generation, flow, cost = given
    if solved.formulation.spread is None:
        outputs = Outputs(lmp, generation, flow, cost, NOTHING, NO_RESPONSE)
        if not search.differentiate(found, solved.inputs, outputs, Inputs(*into)):
            return None
    elif which != [0] or len(generation) or len(flow):
        return None
    else:  # the walk has added up the response, and the expected prices are the gradient of the cost
        ok, rows = found.facts[:, STATUS] == OPTIMAL, torch.from_numpy(found.problem.rows)
        weights = found.outputs.duals * (cost if len(cost) else 0.0)
        if len(lmp):
            weights += np.einsum(
                "bij,bj->bi", found.outputs.response, (torch.from_numpy(lmp) @ rows.T).numpy()
            )
        into[0] = (torch.from_numpy(np.where(ok[:, None], weights, 0.0)) @ rows).numpy()
    # Autograd sums each over what it was broadcast along.
    return [torch.from_numpy(into[k].reshape(*solved.batch, into[k].shape[1])) for k in which]


def _by_torch(solved: Solved, which: list[int], saved: Sequence[Tensor], gradients: Gradients) -> Gradients:
    """Solve again the general way, which autograd can follow to any order."""
    recording, tensors = torch.is_grad_enabled(), [solved.tensor(k) for k in range(len(solved.inputs))]
    with torch.enable_grad(), silenced():
        # Views, so that autograd stops at them and does not come back to this node.
        for k, tensor in zip(which, saved, strict=True):
            tensors[k] = tensor.view_as(tensor)
        outputs = (each.to(solved.dtype) for each in solved.general(tensors, False))
        pairs = [
            (y, g) for y, g in zip(outputs, gradients, strict=False) if g is not None and y.requires_grad
        ]
    if not pairs:
        return [None] * len(which)
    ends, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(
        ends, [tensors[k] for k in which], weights, create_graph=recording, allow_unused=True
    )
