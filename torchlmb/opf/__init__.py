"""Optimal power flows as differentiable modules. Nothing here knows of income."""

from torchlmb.opf.dcopf import DCOPF
from torchlmb.opf.solution import Sensitivity, Solution

__all__ = ["DCOPF", "Sensitivity", "Solution"]
