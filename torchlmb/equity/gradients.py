"""The rows of a Jacobian by autograd, one at a time, for where there is no closed form."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchlmb.tensors.transforms import recordable as recordable


def gradients(
    function: Callable[[Tensor], Tensor], like: Tensor, *, differentiable: bool
) -> Iterator[Tensor]:
    """The gradient (..., N) of each output of `function`, (..., N) to (..., N), at zeros shaped as `like`.

    The scenarios of the batch must not depend on each other. Unless `differentiable`, no graph is kept.
    """
    with torch.inference_mode(False), torch.enable_grad():
        pull_back = _pull_back(function, torch.zeros_like(like), differentiable)
    position = torch.arange(like.shape[-1], device=like.device)
    for i in range(len(position)):
        with torch.inference_mode(False):
            row = pull_back((position == i).to(like).expand_as(like))
        yield row


def _pull_back(
    function: Callable[[Tensor], Tensor], origin: Tensor, differentiable: bool
) -> Callable[[Tensor], Tensor]:
    # Plain autograd goes through any module, a CvxpyLayer included, but torch.func's transforms forbid it.
    try:
        origin.requires_grad_()
    except RuntimeError:
        transposed = torch.func.vjp(function, origin)[1]
        return lambda weights: transposed(weights)[0]
    value = function(origin)
    return lambda weights: torch.autograd.grad(
        value, origin, weights, retain_graph=True, create_graph=differentiable
    )[0]
