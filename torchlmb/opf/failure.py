"""Tell the caller about scenarios with no solution."""

import warnings

import torch
from torch import Tensor

from torchlmb.errors import InfeasibleError, Notice, SolverError, listing
from torchlmb.opf.checks import scenario_index, scenario_name
from torchlmb.opf.infeasibility import explain
from torchlmb.opf.offers import Inputs
from torchlmb.opf.pivot import INFEASIBLE, UNDECIDED
from torchlmb.opf.program import positions
from torchlmb.opf.search import Search

# Each explanation costs a linear program.
MOST_EXPLAINED = 3


def report(search: Search, inputs: Inputs, verdict: Tensor, batch: torch.Size, *, mask: bool) -> None:
    """Raise for what is unsolved. Under a mask only warn, and only of a failure that is not infeasibility."""
    if len(undecided := positions(verdict == UNDECIDED)):
        names = listing(scenario_name(scenario_index(k, batch)) for k in undecided.tolist())
        which = f"scenario {names}" if len(verdict) > 1 else "the OPF"
        error = solver_error(f"{which} was neither solved nor shown to be infeasible", search.failures)
        if not mask:
            raise error
        warnings.warn(str(error), Notice, stacklevel=2)

    if not mask and len(infeasible := positions(verdict == INFEASIBLE)):
        indices = [scenario_index(k, batch) for k in infeasible.tolist()]
        causes = [explain(search.market, inputs.take(k)) for k in infeasible[:MOST_EXPLAINED, None]]
        if len(verdict) == 1:
            raise InfeasibleError(f"the OPF is infeasible: {causes[0]}", indices)
        lines = [
            f"scenario {scenario_name(i)} is infeasible: {c}" for i, c in zip(indices, causes, strict=False)
        ]
        if others := indices[MOST_EXPLAINED:]:
            lines.append(f"Also infeasible: scenario {listing(map(scenario_name, others))}.")
        lines.append('on_failure="mask" returns the other scenarios.')
        raise InfeasibleError("\n".join(lines), indices)


def solver_error(what: str, failures: dict[str, Exception]) -> SolverError:
    """An error that gives each backend's reason."""
    return SolverError(f"{what}. " + "; ".join(f"{backend}: {error}" for backend, error in failures.items()))
