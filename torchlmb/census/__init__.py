"""Tables as users save them, and census tracts assigned to buses."""

from torchlmb.census.assign import Assignment, assign_tracts
from torchlmb.census.assignments import read_assignment
from torchlmb.census.brackets import read_brackets, split_by_bracket
from torchlmb.census.buses import read_income, read_locations
from torchlmb.census.tracts import read_tracts

__all__ = [
    "Assignment",
    "assign_tracts",
    "read_assignment",
    "read_brackets",
    "read_income",
    "read_locations",
    "read_tracts",
    "split_by_bracket",
]
