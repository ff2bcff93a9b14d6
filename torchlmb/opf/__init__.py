"""Optimal power flows as differentiable modules. Nothing here knows of income."""

import sys

from torchlmb.opf.dc import inputs
from torchlmb.opf.dcopf import DCOPF
from torchlmb.opf.solution import Sensitivity, Solution

__all__ = ["DCOPF", "Sensitivity", "Solution"]

# Stored pickles look for `Options` here.
sys.modules[f"{__name__}.market"] = inputs
