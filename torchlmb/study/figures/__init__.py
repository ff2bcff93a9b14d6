"""The figures of a study. Each is a matplotlib `Figure` that needs no screen and leaves pyplot alone."""

from torchlmb.study.figures.heat import lmb_heat_map
from torchlmb.study.figures.income import burden_by_income, lmb_by_income, lmb_to_others_by_income
from torchlmb.study.figures.map import burden_map, cost_map, impact_map, network_map

__all__ = [
    "burden_by_income",
    "burden_map",
    "cost_map",
    "impact_map",
    "lmb_by_income",
    "lmb_heat_map",
    "lmb_to_others_by_income",
    "network_map",
]
