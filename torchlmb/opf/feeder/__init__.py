"""Radial distribution feeders, alone and hung from a transmission network."""

from torchlmb.opf.feeder.module import FeederOPF, FeederSolution

__all__ = ["FeederOPF", "FeederSolution"]
