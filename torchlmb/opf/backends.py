"""The solvers behind a `CvxpyLayer`, and the loop by which any OPF module tries them in turn."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, TypeVar

import clarabel
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.interfaces.base import SolverInterface

from torchlmb.errors import Notice, SolverError, silenced

Answer = TypeVar("Answer")
Accepted = TypeVar("Accepted")

# In order of preference: for an answer to polish, and for the solver's own backward pass.
FORWARD = ("clarabel", "moreau", "diffcp")
DIFFERENTIATING = ("diffcp", "moreau")

_one_at_a_time = threading.RLock()


@contextmanager
def using_cvxpy() -> Iterator[None]:
    """For building and solving with cvxpy, which keeps global state and makes tensors on the default device.

    The libraries' doubts about accuracy are no concern of the caller's, since every answer is certified.
    """
    with _one_at_a_time, torch.device("cpu"), silenced():
        yield


def first_accepted(
    backends: Sequence[str],
    solve: Callable[[str], Answer],
    accept: Callable[[Answer], Accepted | str],
    infeasible: Callable[[], bool] = lambda: False,
) -> Accepted | None:
    """Solve with each backend until `accept` gives a result, and not the reason why it has none.

    A backend's failure, or its claim of infeasibility, decides nothing: after the first, `infeasible` is
    asked for a proof, and then the result is None. `SolverError` gives every backend's reason.
    """
    reasons = []
    # Moreau is not made for every platform.
    for backend in (name for name in backends if name.lower() != "moreau" or find_spec("moreau")):
        try:
            with using_cvxpy():
                answer = solve(backend)
        except Exception as error:  # each backend has its own exceptions, and another backend may succeed
            reasons.append(f"{backend}: {error}")
        else:
            if not isinstance(result := accept(answer), str):
                if reasons:
                    message = (
                        f"a backend failed ({reasons[0]}), so {backend} stood in. Results are unaffected"
                    )
                    warnings.warn(message, Notice, stacklevel=2)
                return result
            reasons.append(f"{backend}: {result}")
        if len(reasons) == 1 and infeasible():
            return None
    raise SolverError("; ".join(reasons))


def layer_arguments(backend: str) -> dict[str, Any]:
    """The keywords of `CvxpyLayer` that select a backend in full, because the library's defaults change."""
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    arguments: dict[str, dict[str, Any]] = {
        "clarabel": {"solver": _ForwardClarabel()},
        "moreau": {"solver": "MOREAU", "solver_args": {"solver": "ipm", "ipm_settings": accuracy}},
        "diffcp": {
            "solver": "DIFFCP",
            "solver_args": {"solve_method": "SCS", "eps": 1e-9, "max_iters": 20_000},
        },
    }
    return arguments[backend]


class _ForwardClarabel(SolverInterface):
    """Clarabel with no backward pass.

    The stock backends prepare for one whether or not it is wanted: Moreau in time that grows with the
    square of the network, diffcp by turning the quadratic cost into cones.
    """

    canon_solver = "CLARABEL"
    supports_quad_obj = True

    def setup(self, ctx: Any) -> None:
        self._patterns = (ctx.reduced_P.problem_data_index, ctx.reduced_A.problem_data_index)

    def solve_numpy(
        self, P: Any, q: np.ndarray, A: np.ndarray, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, None]:
        # cvxpy states the constraints as [A b]·[x; 1] in the cones, column by column.
        quadratic, affine = (
            sp.csc_array((values, indices, pointers), shape=shape, copy=True)
            for values, (indices, pointers, shape) in zip((P, A), self._patterns, strict=True)
        )
        affine.eliminate_zeros()
        cones = [clarabel.ZeroConeT(dims.zero), clarabel.NonnegativeConeT(dims.nonneg)]
        data = (
            sp.triu(quadratic, format="csc"),
            q[:-1],
            -affine[:, :-1],
            affine[:, [-1]].toarray()[:, 0],
            cones,
        )
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"
        # Refining each step doubles the time, and is seldom needed for an answer that will be polished.
        for refine in (False, True):
            settings.iterative_refinement_enable = refine
            solution = clarabel.DefaultSolver(*data, settings).solve()
            if str(solution.status) in ("Solved", "PrimalInfeasible"):
                break
        if "DualInfeasible" in str(solution.status):
            raise RuntimeError("the cost seems to be unbounded below; give the generators finite limits")
        if "Infeasible" in str(solution.status):
            raise RuntimeError(f"Clarabel stopped with status {solution.status}")
        return np.array(solution.x), np.array(solution.z), None

    def derivative_numpy(self, dprimal: np.ndarray, ddual: np.ndarray, saved_state: Any) -> Any:
        raise RuntimeError("this backend only finds regimes; derivatives come from their KKT systems")
