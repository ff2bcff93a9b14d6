"""The kernels' arrays as the caller's tensors, together with any scenarios that went the general way."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmb.opf.dc.compiled.kernels import SMOOTH, STATUS, Inputs
from torchlmb.opf.dc.compiled.search import Found
from torchlmb.opf.dc.formulation import DCFormulation
from torchlmb.opf.dc.shortcut import General
from torchlmb.opf.solution import BALANCE, Linearised, Sensitivity, Solution
from torchlmb.qp.program import OPTIMAL
from torchlmb.tensors.batch import unflatten


class Solved(NamedTuple):
    """The kernels' work on one call."""

    formulation: DCFormulation
    found: Found
    inputs: Inputs
    batch: tuple[int, ...]
    dtype: torch.dtype
    general: General

    def tensor(self, place: int) -> Tensor:
        """One of the inputs as it was at the call: (*batch, ·), or (·,) if the scenarios share it."""
        array, shared = self.inputs[place], len(self.inputs[place]) < len(self.found.facts)
        return torch.from_numpy(array[0] if shared else array.reshape(*self.batch, array.shape[1]))


def numbers(solved: Solved) -> tuple[Tensor, ...]:
    """The first five fields of a `Solution`."""
    (lmp, generation, flow, cost, *_), batch = solved.found.outputs, solved.batch
    shed = np.zeros(lmp.shape) if solved.found.complete else 0 * lmp
    arrays = [lmp, generation, flow, cost[:, 0], shed]
    if len(batch) != 1:
        arrays = [each.reshape(batch + each.shape[1:]) for each in arrays]
    if solved.dtype != torch.float64:
        arrays = [each.astype(np.float32) for each in arrays]
    return tuple(map(torch.from_numpy, arrays))


def solution(
    solved: Solved, numbers: tuple[Tensor, ...], rest: Tensor | None, others: Solution | None
) -> Solution:
    """`others` holds the scenarios `rest`."""
    batch, facts = solved.batch, solved.found.facts
    flags = (facts[:, STATUS] == OPTIMAL).reshape(batch), facts[:, SMOOTH].astype(bool).reshape(batch)
    ours = Solution(*numbers, *map(torch.from_numpy, flags))
    if rest is None or others is None:
        return ours
    flat = [mine.reshape(math.prod(batch), *mine.shape[len(batch) :]) for mine in ours]
    merged = (
        mine.index_copy(0, rest, theirs.to(mine.dtype)) for mine, theirs in zip(flat, others, strict=True)
    )
    return Solution(*(each.view_as(mine) for each, mine in zip(merged, ours, strict=True)))


def linearised(
    solved: Solved, solution: Solution, rest: Tensor | None, others: Sensitivity | None
) -> Linearised:
    """The factors over every balance, and the other rows that have a dual or a response in some scenario."""
    formulation, (problem, outputs, facts, *_) = solved.formulation, solved.found
    labels, optimal = problem.monitored.labels.numpy(), facts[:, STATUS] == OPTIMAL
    used = (outputs.duals != 0) | (np.einsum("bii->bi", outputs.response) != 0)
    kept = np.flatnonzero((labels < 0) | used[optimal].any(0))
    kept = kept[np.argsort(labels[kept])]
    arrays = (
        problem.rows[kept],
        labels[kept].clip(min=BALANCE),
        outputs.duals[:, kept],
        outputs.response[:, kept[:, None], kept],
    )
    rows, branches, duals, response = (torch.from_numpy(np.ascontiguousarray(each)) for each in arrays)
    status, unserved = torch.from_numpy(facts[:, STATUS].copy()), None
    if formulation.corners is not None and formulation.spread is None:
        unserved = torch.from_numpy(np.zeros(outputs.lmp.shape, dtype=bool))
    if rest is not None and others is not None:
        rows, branches, duals, response = _joined(rows, branches, duals, response, rest, others)
        status[rest] = OPTIMAL
        if unserved is not None and others.unserved is not None:
            unserved[rest] = others.unserved

    def shaped(values: Tensor) -> Tensor:
        return unflatten(values, torch.Size(solved.batch), None, solved.dtype)

    unserved = None if unserved is None else shaped(unserved)
    loss_factor = formulation.constraints.loss_factor.to(solved.dtype, copy=True)
    factors = rows.to(solved.dtype), branches, shaped(duals), shaped(response)
    return Linearised(Sensitivity(solution, *factors, unserved, loss_factor), shaped(status))


def _joined(
    rows: Tensor, branches: Tensor, duals: Tensor, response: Tensor, rest: Tensor, others: Sensitivity
) -> tuple[Tensor, ...]:
    """The factors over the rows of both: balances, then lines, then the others' rows of shed buses."""
    lines = torch.cat([branches, others.branches]).unique()
    balances, lines = branches[branches == BALANCE], lines[lines >= 0]
    every = torch.cat([balances, lines, others.branches[others.branches < BALANCE]])

    def places(some: Tensor) -> Tensor:
        place = torch.arange(len(some), device="cpu") + (some < BALANCE) * (len(every) - len(some))
        return torch.where(some >= 0, len(balances) + torch.searchsorted(lines, some), place)

    here, there, size = places(branches), places(others.branches), len(every)
    rows = rows.new_zeros(size, rows.shape[1]).index_copy(0, here, rows).index_copy(0, there, others.rows)
    blank = 0 * duals[:, :1]  # NaN where there is no solution
    all_duals, all_response = blank.repeat(1, size), blank[:, :, None].repeat(1, size, size)
    all_duals[:, here], all_response[:, here[:, None], here] = duals, response
    all_duals[rest], all_response[rest] = 0.0, 0.0
    all_duals[rest[:, None], there] = others.duals
    all_response[rest[:, None, None], there[:, None], there] = others.response
    return rows, every, all_duals, all_response
