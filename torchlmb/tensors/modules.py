"""What the package's modules share, and how to ask a module what it can do."""

from collections.abc import Callable
from typing import Self

from torch import Tensor, nn


class Float64Module(nn.Module):
    """`.to()` moves this module's own buffers between devices, but never rounds them.

    A model is often cast to float32 as a whole. Rounded costs and limits would be another problem, and
    results follow the dtype of the demand in any case.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = self._buffers[name]
            if old is not None and new is not None and new.dtype != old.dtype:
                self._buffers[name] = old.to(new.device)
        return self


def inherits(module: object, base: type, method: str = "forward") -> bool:
    """Whether a module's method is that of `base`, and has not been replaced."""
    return getattr(getattr(module, method, None), "__func__", None) is getattr(base, method)


def provides(module: object, method: str) -> bool:
    """Whether a module has a closed form by this name that was written for the `forward` that it runs."""
    owner = next((base for base in type(module).__mro__ if method in vars(base)), None)
    return owner is not None and inherits(module, owner)
