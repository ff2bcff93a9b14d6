"""Solve a sparse symmetric system for many right-hand sides at once, in torch, on any device.

SciPy's factorisations run on the host, one right-hand side at a time. A grid is so sparse that a few
dozen rounds, each eliminating buses that are not neighbours, leave a core small enough to invert.
A solve is then two sparse products a round.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmb.errors import silenced
from torchlmb.network.grid import Flags

DENSE_SIZE = 64
DENSE_FILL = 0.1
# A pivot below this share of its row's largest entry waits for the core, where rows can be exchanged.
SAFE_PIVOT = 0.1


class Elimination:
    """An LDLᵀ factorisation with a dense last block. Raises `torch.linalg.LinAlgError` if singular."""

    def __init__(self, matrix: sp.csr_array, device: torch.device) -> None:
        size = matrix.shape[0]
        remaining = np.arange(size)
        rounds = []
        while len(remaining) > DENSE_SIZE and matrix.nnz < DENSE_FILL * len(remaining) ** 2:
            chosen = _independent_pivots(matrix)
            if not chosen.any():
                break
            pivots, kept = matrix.diagonal()[chosen], matrix[~chosen]
            factor = kept[:, chosen] @ sp.diags_array(1 / pivots)
            matrix = (kept[:, ~chosen] - factor @ kept[:, chosen].T).tocsr()
            rounds.append((remaining[chosen], remaining[~chosen], pivots, factor.tocoo()))
            remaining = remaining[~chosen]

        order = np.concatenate([*(eliminated for eliminated, *_ in rounds), remaining])
        place = np.argsort(order)
        lower = sp.csr_array((size, size))
        for eliminated, others, _, factor in rounds:
            entries = (place[others[factor.row]], place[eliminated[factor.col]])
            lower += sp.csr_array((factor.data, entries), shape=(size, size))
        upper = lower.T.tocsr()
        edges = np.cumsum([0, *(len(eliminated) for eliminated, *_ in rounds), len(remaining)]).tolist()
        blocks = [slice(start, stop) for start, stop in pairwise(edges)]

        self._order = torch.as_tensor(order, device=device)
        self._place = torch.as_tensor(place, device=device)
        self._down = [(b, sparse_tensor(lower[b, : b.start], device)) for b in blocks[1:]]
        self._up = [(b, sparse_tensor(upper[b, b.stop :], device)) for b in reversed(blocks[:-1])]
        diagonal = np.concatenate([np.empty(0), *(pivots for _, _, pivots, _ in rounds)])
        self._pivots = torch.as_tensor(diagonal[:, None], device=device)
        self._core = torch.linalg.inv(torch.as_tensor(matrix.toarray(), device=device))

    def solve(self, right: Tensor) -> Tensor:
        """matrix⁻¹ right, for `right` of shape (size, B)."""
        x = right.index_select(0, self._order)
        for block, factor in self._down:
            x[block].sub_(factor @ x[: block.start])
        split = len(self._pivots)
        x[:split].div_(self._pivots)
        x.narrow(0, split, len(self._core)).copy_(self._core @ x.narrow(0, split, len(self._core)))
        for block, factor in self._up:
            x[block].sub_(factor @ x[block.stop :])
        return x.index_select(0, self._place)


def sparse_tensor(matrix: sp.sparray, device: torch.device) -> Tensor:
    """A SciPy matrix in torch's compressed-row layout."""
    csr = sp.csr_array(matrix).sorted_indices()
    with silenced(pattern="Sparse "):  # torch calls the layout a beta
        rows, columns, values = (
            torch.as_tensor(a, device=device) for a in (csr.indptr, csr.indices, csr.data)
        )
        return torch.sparse_csr_tensor(
            rows, columns, values, csr.shape, device=device, check_invariants=False
        )


def _independent_pivots(matrix: sp.csr_array) -> Flags:
    """Rows with few entries, no two of them neighbours. Few entries mean little fill."""
    size = matrix.shape[0]
    degree = np.diff(matrix.indptr)
    safe = np.abs(matrix.diagonal()) > SAFE_PIVOT * abs(matrix).max(axis=1).toarray().ravel()
    rank = degree + np.random.default_rng(0).permutation(size) / size
    rank[~safe | (degree > np.median(degree))] = np.inf
    row, column = np.repeat(np.arange(size), degree), matrix.indices
    chosen = np.zeros(size, dtype=bool)
    while np.isfinite(rank).any():
        best = np.isfinite(rank)
        best[row[rank[column] < rank[row]]] = False
        chosen |= best
        rank[best] = rank[column[best[row]]] = np.inf
    return chosen
