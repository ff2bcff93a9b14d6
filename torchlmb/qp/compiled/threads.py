"""Run a kernel across as many threads as torch may use."""

import ctypes
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")

# A block of scenarios takes about this many operations at most, so that Ctrl-C is heard soon,
LARGEST_BLOCK = 2e8
# and a thread is worth using for this many.
LEAST_FOR_A_THREAD = 1e6

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_blocks(run: Callable[[int, int], Result], count: int, operations: float) -> list[Result]:
    """The results of run(start, stop) over a range, in any order."""
    if count * operations < 2 * LEAST_FOR_A_THREAD:
        return [run(0, count)]
    threads = min(torch.get_num_threads(), count, int(count * operations / LEAST_FOR_A_THREAD))
    size = max(1, min(int(LARGEST_BLOCK / operations), count if threads < 2 else -(-count // (4 * threads))))
    starts, results, errors = iter(range(0, count, size)), [], []

    def work(_: object = None) -> None:
        try:
            for start in starts:
                results.append(run(start, min(start + size, count)))
        except BaseException as error:
            errors.append(error)
            for _ in starts:  # leave the other threads nothing to do
                pass

    if threads > 1 and _openmp:
        _openmp[0](_Task(work), None, threads, 0)
    else:
        helpers = [threading.Thread(target=work) for _ in range(threads - 1)]
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
    return results


def _torch_threads() -> list[Any]:
    """The way into torch's own OpenMP threads, if there is one.

    They spin for a while after each of its operations, so threads of our own would compete with them.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return []
    parallel.argtypes, parallel.restype = (_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return [parallel]


_openmp = _torch_threads()
if hasattr(os, "register_at_fork"):  # those threads do not survive a fork, and OpenMP would wait for them
    os.register_at_fork(after_in_child=_openmp.clear)
