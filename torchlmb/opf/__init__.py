"""Optimal power flows as differentiable modules. Nothing here knows of income."""

import sys
from typing import TYPE_CHECKING

from torchlmb.lazy import exports
from torchlmb.opf.dc import inputs

if TYPE_CHECKING:
    from torchlmb.opf.constraints import Constraints
    from torchlmb.opf.dcopf import DCOPF
    from torchlmb.opf.emissions import marginal_emissions
    from torchlmb.opf.horizon.module import HorizonOPF
    from torchlmb.opf.horizon.solution import HorizonSolution
    from torchlmb.opf.horizon.storage import Storage
    from torchlmb.opf.solution import Sensitivity, Solution
else:
    __getattr__, __dir__ = exports(__name__)

__all__ = [
    "DCOPF",
    "Constraints",
    "HorizonOPF",
    "HorizonSolution",
    "Sensitivity",
    "Solution",
    "Storage",
    "marginal_emissions",
]

# Stored pickles look for `Options` here.
sys.modules[f"{__name__}.market"] = inputs
