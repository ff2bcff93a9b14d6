"""The report, by any OPF module, of scenarios that have no solution."""

import warnings
from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from torchlmb.errors import InfeasibleError, Message, SolverError, Unsolved, listing, remedy
from torchlmb.qp.program import FAILED, INFEASIBLE
from torchlmb.tensors.batch import positions, scenario_index, scenario_name

OnFailure = Literal["raise", "mask"]

# Each explanation may cost another solve.
MOST_EXPLAINED = 3


def report(
    scenarios: Sequence[int],
    batch: torch.Size,
    headline: str,
    cause: Callable[[int], str],
    *,
    infeasible: bool,
    alone: str = "this scenario",
) -> InfeasibleError | SolverError:
    """The error for some positions of a flattened batch. `headline` has a `{}` for the scenario's name."""
    indices = [scenario_index(position, batch) for position in scenarios]
    names = [f"scenario {scenario_name(index)}" if batch.numel() > 1 else alone for index in indices]
    lines = [
        headline.format(name) + ": " + cause(position)
        for name, position in zip(names[:MOST_EXPLAINED], scenarios, strict=False)
    ]
    if others := indices[MOST_EXPLAINED:]:
        named = listing(map(scenario_name, others))
        lines.append(f"Also {'infeasible' if infeasible else 'unsolved'}: scenario {named}.")
    message = Message("\n").join(lines)
    if batch.numel() > 1:
        message = message + remedy("mask", '\non_failure="mask" returns the other scenarios.')
    return InfeasibleError(message, indices) if infeasible else SolverError(message)


def report_unsolved(
    status: Tensor, batch: torch.Size, cause: Callable[[int], str], on_failure: OnFailure
) -> None:
    """Raise for what is unsolved. Under a mask only warn, and not of infeasibility."""
    if failed := positions(status == FAILED).tolist():
        headline = "{} was neither solved nor shown to be infeasible"
        if on_failure == "raise":
            raise report(failed, batch, headline, cause, infeasible=False, alone="the OPF")
        names = listing(scenario_name(scenario_index(k, batch)) for k in failed)
        message = headline.format(f"scenario {names}" if batch.numel() > 1 else "the OPF")
        warnings.warn(f"{message}: {cause(failed[-1])}", Unsolved, stacklevel=2)
    elif on_failure == "raise":
        infeasible = positions(status == INFEASIBLE).tolist()
        raise report(infeasible, batch, "{} is infeasible", cause, infeasible=True, alone="the OPF")
