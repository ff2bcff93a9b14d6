"""From a chunk of scenarios to its files, with the same bits whichever process does it and whenever."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchlmb.equity.model import BurdenModel
from torchlmb.errors import InputError, Notice, Unsolved, explanation, silenced
from torchlmb.network.grid import Floats
from torchlmb.opf.dcopf import DCOPF
from torchlmb.qp.program import INFEASIBLE, OPTIMAL
from torchlmb.study.sweep.columns import Columns
from torchlmb.study.sweep.schema import Encoder, Files, Schema


@dataclass(frozen=True, eq=False)
class Job:
    """All that a process needs to solve any chunk. The model is the sweep's own copy, and masks failures."""

    model: BurdenModel
    device: str
    columns: Columns
    seed: Floats
    schema: Schema


class Solver:
    """A job's model, built and warmed up once. It serves one thread at a time."""

    def __init__(self, job: Job) -> None:
        self._job, self._encoder = job, Encoder(job.schema)
        self._model = job.model.to(usable(job.device))
        self._opf = cast(DCOPF, self._model.opf)
        with _repeatable(), silenced(Notice):
            demand, limits = self._inputs(job.seed)
            self._opf(demand, **limits)

    def __call__(self, chunk: int, block: Floats) -> Files:
        """The files of a chunk, from its rows (B, W)."""
        # What one chunk teaches the OPF would change the rounding of the next.
        with _repeatable(), silenced(Unsolved), self._opf.forgetting():
            try:
                values = self._solve(block)
            except InputError as error:
                start = self._job.schema.rows(chunk).start
                raise InputError(
                    explanation(error) + f" (counting from scenario {start} of the sweep)"
                ) from error
        return self._encoder.chunk(chunk, {name: value.cpu().numpy() for name, value in values.items()})

    def _solve(self, block: Floats) -> dict[str, Tensor]:
        demand, limits = self._inputs(block)
        solve = self._model.linearise(demand, **limits)
        values = {"lmb_matrix": solve.matrix()} if self._job.schema.matrices else {}
        names, status = ("lmp", "price", "burden", "lmb", "lmb_to_others", "net_lmb"), solve.status
        flags = {
            "solved": status == OPTIMAL,
            "smooth": solve.priced.result.smooth,
            "infeasible": status == INFEASIBLE,
        }
        return values | dict(zip(names, solve.marginals(), strict=True)) | flags

    def _inputs(self, block: Floats) -> tuple[Tensor, dict[str, Tensor]]:
        """Demand (B, N) and the OPF's keywords (B, K), in MW."""
        columns, device = self._job.columns, self._job.device
        demand = torch.tensor(columns.demand(block, self._opf.network), device=device)
        if not len(columns.units):
            return demand, {}
        low, high = (
            limit.repeat(len(block), 1) for limit in (self._opf.generation_min, self._opf.generation_max)
        )
        high[:, columns.units] = torch.tensor(np.array(columns.available(block)), device=device)
        low[:, columns.units] = low.minimum(high)[:, columns.units]
        return demand, {"generation_min": low, "generation_max": high}


def usable(device: str) -> torch.device:
    """The device, if this process can compute on it in float64."""
    try:
        torch.ones(1, dtype=torch.float64, device=device).cpu()
    except Exception as error:  # each backend of torch fails with a class of its own
        raise InputError(f"device {device!r} cannot be used: {str(error).splitlines()[0]}") from None
    return torch.device(device)


@contextmanager
def _repeatable() -> Iterator[None]:
    # The number of threads sets the order in which sums are rounded.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.no_grad():
            yield
    finally:
        torch.set_num_threads(threads)
