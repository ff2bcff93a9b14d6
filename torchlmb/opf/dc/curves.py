"""Piecewise-linear costs as segments."""

import numpy as np

from torchlmb.network.grid import Floats


def segments(points: Floats | None, *, split: bool) -> Floats:
    """Rows of (start, end, slope, intercept) that cover every output. With `split`, one starts at zero."""
    rows = _envelope(points)
    if split and 0 not in rows[:, 0]:
        across = np.searchsorted(rows[:, 1], 0)
        rows = np.insert(rows, across, rows[across], axis=0)
        rows[across, 1] = rows[across + 1, 0] = 0.0
    return rows


def _envelope(points: Floats | None) -> Floats:
    """The segments of the largest of the lines through neighbouring points."""
    if points is None:
        return np.array([[-np.inf, np.inf, 0.0, 0.0]])
    slopes = np.diff(points[:, 1]) / np.diff(points[:, 0])
    kept: list[tuple[float, float, float]] = []
    for k in np.argsort(slopes, kind="stable"):
        slope, intercept, start = slopes[k], points[k, 1] - slopes[k] * points[k, 0], -np.inf
        if kept and np.isclose(slope, kept[-1][1], rtol=1e-12, atol=0):
            if intercept <= kept[-1][2]:
                continue
            kept.pop()
        while kept and (start := (kept[-1][2] - intercept) / (slope - kept[-1][1])) <= kept[-1][0]:
            kept.pop()
        # Where the lines meet at a point of the file, take the file's number and not a rounding of it.
        kept.append(
            (points[k, 0] if np.isclose(start, points[k, 0], rtol=1e-10) else start, slope, intercept)
        )
    starts, slopes, intercepts = np.array(kept).T
    return np.column_stack([starts, np.r_[starts[1:], np.inf], slopes, intercepts])
