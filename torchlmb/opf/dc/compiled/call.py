"""One call of `DCOPF` through the kernels.

What they do not cover goes the general way: a scenario that sheds load or that they cannot certify, and a
call that is due an error or a notice.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmb.errors import InfeasibleError, InputError, SolverError, Unsolved, silenced
from torchlmb.opf.dc.compiled import results, search
from torchlmb.opf.dc.compiled.gradient import Attach
from torchlmb.opf.dc.compiled.kernels import STATUS, Inputs
from torchlmb.opf.dc.compiled.results import Solved
from torchlmb.opf.dc.diagnosis import NEGLIGIBLE
from torchlmb.opf.dc.formulation import DCFormulation
from torchlmb.opf.dc.inputs import Keywords
from torchlmb.opf.dc.results import negative_losses_notice
from torchlmb.opf.dc.shortcut import General
from torchlmb.opf.dc.values import check_demand, check_keywords
from torchlmb.qp.formulation import Scenarios
from torchlmb.qp.program import FAILED, INFEASIBLE, OPTIMAL
from torchlmb.qp.solver import Solver

_MISTAKES = (InputError, InfeasibleError, SolverError)


def solve(
    formulation: DCFormulation,
    solver: Solver,
    tensors: list[Tensor],
    general: General,
    wanted: list[int],
    linearise: bool,
    mask: bool,
) -> Any:
    """The call's `Solution` or `Linearised`, or None if the whole of it must go the general way.

    `wanted` lists the tensors that need a gradient.
    """
    if (plain := _as_arrays(formulation, tensors)) is None or not (count := math.prod(plain[1])):
        return None
    inputs, batch = plain
    if (memory := solver.compiled or _first_memory(formulation, solver, inputs)) is None:
        return None
    windows, recording = formulation.spread is not None, bool(wanted)
    found, solver.compiled = search.solve(
        formulation, memory, inputs, count, recording and not windows, linearise or (recording and windows)
    )
    if news := _remarkable(formulation, inputs, found, solver.remarked):
        if (found.facts[:, STATUS] != FAILED).any():  # or else an error may come before the notice
            solver.remarked.add(news)
        return None

    solved, rest, others = Solved(formulation, found, inputs, batch, tensors[0].dtype, general), None, None
    if not found.complete:
        status = found.facts[:, STATUS]
        if not mask and (status == INFEASIBLE).any():
            return None
        for values in found.outputs:
            values[status[: len(values)] != OPTIMAL] = np.nan
        if (status == FAILED).any():
            rest = torch.from_numpy(np.flatnonzero(status == FAILED))
            if (others := _solve_some(solved, tensors, rest, linearise)) is None:
                return None
    if _loses_less_than_nothing(formulation, found):
        negative_losses_notice()
    if recording:
        numbers = Attach.apply((solved, wanted), *[tensors[k] for k in wanted])[:5]
    else:
        numbers = results.numbers(solved)
    if not linearise:
        return results.solution(solved, numbers, rest, others)
    solution = results.solution(solved, numbers, rest, others and others.sensitivity.solution)
    return results.linearised(solved, solution, rest, others and others.sensitivity)


def _as_arrays(
    formulation: DCFormulation, tensors: Sequence[Tensor]
) -> tuple[Inputs, tuple[int, ...]] | None:
    """Copies of the inputs in float64, (B, ·) or (1, ·), and the batch shape. None if a shape is wrong."""
    network = formulation.topology.network
    widths = len(network.buses.ids), *[len(network.generators.bus)] * 4, formulation.activities
    arrays = [each.numpy(force=True) for each in tensors]
    if not arrays[0].ndim or arrays[0].shape[-1] != widths[0]:
        return None
    try:
        batches = {array.shape[:-1] for array in arrays if array.ndim > 1}
        batch = np.broadcast_shapes(*batches) if len(batches) > 1 else batches.pop() if batches else ()
        count = math.prod(batch)
        for k, array in enumerate(arrays):
            shape, rows = ((*batch, widths[k]), count) if array.ndim > 1 else ((widths[k],), 1)
            array = array if array.shape == shape else np.broadcast_to(array, shape)
            arrays[k] = array.astype(np.float64, "C").reshape(rows, widths[k])
    except ValueError:
        return None
    if tensors[3].dtype != tensors[4].dtype:
        # Equal limits can cross when one of them is rounded, so a crossing that small is closed.
        low, high = arrays[3:5]
        arrays[4] = np.where((low > high) & (low - high <= np.finfo(np.float32).eps * abs(low)), low, high)
    return Inputs(*arrays), batch


def _first_memory(formulation: DCFormulation, solver: Solver, inputs: Inputs) -> search.Memory | None:
    """The starts come from the torch search, and so in the end from the `CvxpyLayer`."""
    with solver.lock, torch.inference_mode(False), torch.no_grad():
        demand, *keywords = (torch.from_numpy(each[:1]) for each in inputs)
        first, network = Scenarios(demand, Keywords(*keywords)), formulation.topology.network
        if not len(solver.memory.regimes.state):
            with suppress(InputError):  # the general way will name its place in the batch
                check_demand(network, demand, torch.Size())
                check_keywords(network, first.data, torch.Size())
                before = solver.memory
                if solver.solve(first)[0].status == FAILED:  # and the general way will say why
                    solver.memory = before
        if not len(solver.memory.regimes.state):
            return None
        typical = float(solver.rows.program(first).typical)
        memory = search.begin(formulation, solver.monitored, solver.memory.regimes, typical, inputs)
    return memory if len(memory.starts) else None


def _remarkable(
    formulation: DCFormulation, inputs: Inputs, found: search.Found, told: set[str]
) -> str | None:
    """What the general way would give a notice for, unless it has been taken for that already."""
    network, (dead, idle) = formulation.topology.network, found.problem.out_of_service
    if len(dead) and "demand" not in told and inputs.demand[:, dead].any():
        return "demand"
    if len(idle) and "limits" not in told:
        for given, own in zip(
            inputs[3:5], (network.generators.minimum, network.generators.maximum), strict=True
        ):
            if given.tobytes() != own.tobytes():
                given = given[:, idle]
                if ((given > 0) & (abs(given - own[idle]) > 1e-6 * given)).any():
                    return "limits"
    return None


def _loses_less_than_nothing(formulation: DCFormulation, found: search.Found) -> bool:
    if (base_flow := formulation.constraints.base_flow) is None:
        return False
    network, base = formulation.topology.network, base_flow.numpy()
    branches, flow = network.branches, found.outputs.flow[found.facts[:, STATUS] == OPTIMAL, : len(base)]
    lost = 2 * branches.resistance * branches.in_service * base * (flow - base / 2) / network.base_mva
    by_island = formulation.topology.islands[:, branches.from_bus] @ lost.T
    return bool((by_island < -NEGLIGIBLE * formulation.power).any())


def _solve_some(solved: Solved, tensors: Sequence[Tensor], some: Tensor, linearise: bool) -> Any:
    """Some scenarios the general way. None unless all are solved, since a report must name their places."""
    count, batch = len(solved.found.facts), solved.batch
    inputs = []
    for tensor, array in zip(tensors, solved.inputs, strict=True):
        width = array.shape[1]
        tensor = tensor.expand(*batch, width).reshape(count, width)[some] if tensor.dim() > 1 else tensor
        inputs.append(tensor.expand(*tensor.shape[:-1], width))
    try:
        with silenced(Unsolved):
            result = solved.general([inputs[0].expand(len(some), -1), *inputs[1:]], linearise)
    except _MISTAKES:
        return None
    return result if (result.sensitivity.solution if linearise else result).solved.all() else None
