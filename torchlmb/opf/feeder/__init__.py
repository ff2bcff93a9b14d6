"""Radial distribution feeders, alone and hung from a transmission network."""

from torchlmb.opf.feeder.combined import CombinedOPF, CombinedSolution
from torchlmb.opf.feeder.module import FeederOPF, FeederSolution

__all__ = ["CombinedOPF", "CombinedSolution", "FeederOPF", "FeederSolution"]
