"""Checks on the tensors that a module is called with. Each error names the argument and the element."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmb.errors import InputError


def as_tensor(name: str, value: Any, device: torch.device | str | None = None) -> Tensor:
    """`value` as a floating-point tensor. What has no such precision of its own becomes float64."""
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, dtype=np.float64))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} must be a tensor or an array of numbers: {error}") from None
    if value.is_complex():
        raise InputError(f"{name} must be real, but its dtype is {value.dtype}")
    return value.to(device=device, dtype=value.dtype if value.is_floating_point() else torch.float64)


def check_width(name: str, value: Tensor, width: int, element: str) -> None:
    """Require shape (..., width): one value for each bus, generator or branch."""
    if value.shape[-1:] != (width,):
        raise InputError(
            f"{name} must have shape (..., {width}), one value a {element}, but has {tuple(value.shape)}"
        )


def batch_shape(arguments: Mapping[str, Tensor]) -> torch.Size:
    """The shape to which the arguments' leading dimensions broadcast."""
    if len(shapes := {value.shape[:-1] for value in arguments.values()} - {torch.Size()}) < 2:
        return shapes.pop() if shapes else torch.Size()
    try:
        return torch.broadcast_shapes(*(value.shape[:-1] for value in arguments.values()))
    except RuntimeError:
        named = ", ".join(f"{name} {tuple(v.shape)}" for name, v in arguments.items() if v.dim() > 1)
        raise InputError(f"the batch shapes do not broadcast: {named}") from None


def flatten_batch(value: Tensor, batch: torch.Size) -> Tensor:
    """(..., n) as float64 (B, n), or as (1, n) if the whole batch shares it."""
    value = value.to(torch.float64)
    if value.shape[:-1].numel() == 1:
        return value.reshape(1, value.shape[-1])
    return value.expand(*batch, value.shape[-1]).reshape(batch.numel(), value.shape[-1])


def scenario_index(position: int, batch: torch.Size) -> tuple[int, ...]:
    """The batch index of a position in the flattened batch. Under `vmap`, the mapped index comes first."""
    mapped, position = divmod(position, max(batch.numel(), 1))
    index = tuple(int(i) for i in np.unravel_index(position, tuple(batch)))
    return (mapped, *index) if mapped else index


def scenario_name(index: tuple[int, ...]) -> str:
    """A batch index as a user would write it."""
    return str(index[0]) if len(index) == 1 else str(index)


def require(
    ok: Tensor, value: Tensor, name: str, rule: str, element: Callable[[int], str], batch: torch.Size
) -> None:
    """Raise unless `ok` (B, n) holds everywhere. This reads values, so call it inside `opaque`."""
    if ok.all():
        return
    row, column = (~ok).nonzero()[0].tolist()
    index = scenario_index(row, batch) if len(ok) > 1 else ()
    where = f" in scenario {scenario_name(index)}" if index else ""
    found = value.expand_as(ok)[row, column].item()
    shown = "NaN" if found != found else f"{found:.10g}"
    raise InputError(f"{name} {rule}, but is {shown} at {element(column)}{where}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Require one of a few words."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
