"""Refuse a dense result before the work starts, if it would not fit in memory."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil
import torch


def require_room(shape: Sequence[int], copies: float, device: torch.device, advice: str) -> None:
    """Raise `MemoryError` unless this many float64 arrays of this shape fit in the device's free memory."""
    needed = 8 * copies * math.prod(shape)
    if needed > 1e8 and needed > (free := _free_bytes(device)):
        raise MemoryError(
            f"a dense result of shape {tuple(shape)} needs {needed / 1e9:.3g} GB, "
            f"and {free / 1e9:.3g} GB are free. {advice}"
        )


def _free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return (
            torch.cuda.mem_get_info(device)[0]
            + torch.cuda.memory_reserved(device)
            - torch.cuda.memory_allocated(device)
        )
    free = psutil.virtual_memory().available
    # A container may have far less than its host.
    with suppress(OSError, ValueError):
        free = min(
            free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss
        )
    return free
