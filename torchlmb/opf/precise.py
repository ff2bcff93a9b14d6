"""A base for modules whose data must stay in float64."""

from collections.abc import Callable
from typing import Self

from torch import Tensor, nn


class Precise(nn.Module):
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
