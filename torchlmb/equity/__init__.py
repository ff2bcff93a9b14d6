"""Tariffs, burden and its derivatives. Nothing here knows of files."""

from torchlmb.equity.burden import EnergyBurden
from torchlmb.equity.factors import Factors
from torchlmb.equity.model import BurdenModel, Marginals
from torchlmb.equity.tariffs import CostOfService, PassThrough, Wholesale

__all__ = ["BurdenModel", "CostOfService", "EnergyBurden", "Factors", "Marginals", "PassThrough", "Wholesale"]
