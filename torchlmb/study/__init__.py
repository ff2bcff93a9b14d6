"""Whole studies: their tables, figures, reports, exports and sweeps."""

from torchlmb.lazy import exports

__getattr__, __dir__ = exports(__name__)
