"""From a chunk of scenarios to its files, with the same bits whichever process does it and whenever."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchlmb.equity.model import BurdenModel
from torchlmb.errors import InputError, Notice
from torchlmb.network.grid import Floats
from torchlmb.opf.dcopf import DCOPF
from torchlmb.study.sweep.columns import Columns
from torchlmb.study.sweep.layout import Encoder, Files, Layout


@dataclass(frozen=True, eq=False)
class Job:
    """All that a process needs to solve any chunk. The model is the sweep's own copy, and masks failures."""

    model: BurdenModel
    device: str
    columns: Columns
    seed: Floats
    layout: Layout


class Solver:
    """A job's model, built and warmed up once. It serves one thread at a time."""

    def __init__(self, job: Job) -> None:
        self._job, self._encoder = job, Encoder(job.layout)
        self._model = job.model.to(usable(job.device))
        self._opf = cast(DCOPF, self._model.opf)
        with _repeatable(), _solver_failures():
            demand, limits = self._inputs(job.seed)
            self._opf(demand, **limits)

    def __call__(self, chunk: int, block: Floats) -> Files:
        """The files of a chunk, from its rows (B, W)."""
        # What one chunk teaches the OPF would change the rounding of the next.
        with _repeatable(), self._opf._forgetting():
            try:
                values = self._solve(block)
            except InputError as error:
                start = self._job.layout.rows(chunk).start
                raise InputError(f"{error} (counting from scenario {start} of the sweep)") from error
        return self._encoder.chunk(chunk, {name: value.cpu().numpy() for name, value in values.items()})

    def _solve(self, block: Floats) -> dict[str, Tensor]:
        demand, limits = self._inputs(block)
        with _solver_failures() as failures, self._solved_once(demand, limits) as solution:
            marginals = self._model.marginals(demand, **limits)
            values = {"lmb_matrix": self._model.lmb(demand, **limits)} if self._job.layout.matrices else {}
        infeasible = ~solution.solved
        if failures:
            for row in infeasible.nonzero()[:, 0].tolist():
                infeasible[row] = self._is_infeasible(block[row : row + 1])
        names = ("lmp", "price", "burden", "lmb", "lmb_to_others", "net_lmb")
        flags = {"solved": solution.solved, "smooth": solution.smooth, "infeasible": infeasible}
        return values | dict(zip(names, marginals, strict=True)) | flags

    def _inputs(self, block: Floats) -> tuple[Tensor, dict[str, Tensor]]:
        """Demand (B, N) and the OPF's keywords (B, K), in MW."""
        columns, device = self._job.columns, self._job.device
        demand = torch.tensor(columns.demand(block, self._opf.network), device=device)
        if not len(columns.units):
            return demand, {}
        low, high = (
            self._opf.get_buffer(f"generation_{end}").repeat(len(block), 1) for end in ("min", "max")
        )
        high[:, columns.units] = torch.tensor(np.array(columns.available(block)), device=device)
        low[:, columns.units] = low.minimum(high)[:, columns.units]
        return demand, {"generation_min": low, "generation_max": high}

    @contextmanager
    def _solved_once(self, demand: Tensor, limits: dict[str, Tensor]) -> Iterator[Any]:
        """The OPF's solution, which the model's calls for this same demand then share."""
        solve = self._opf.sensitivity
        shared = solve(demand, **limits)
        vars(self._opf)["sensitivity"] = lambda asked, **more: (
            shared if asked is demand else solve(asked, **more)
        )
        try:
            yield shared.solution
        finally:
            del vars(self._opf)["sensitivity"]

    def _is_infeasible(self, row: Floats) -> bool:
        """A batch's notice does not list all its failures, so an unsolved scenario is asked about alone."""
        demand, limits = self._inputs(row)
        with _solver_failures() as failures:
            solved = self._opf(demand, **limits).solved
        return not solved and not failures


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


@contextmanager
def _solver_failures() -> Iterator[list[str]]:
    """The notices by which a masking OPF tells a failure from infeasibility. The list fills on exit."""
    failures: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        yield failures
    for each in caught:
        if issubclass(each.category, Notice):
            failures.append(str(each.message))
        else:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
