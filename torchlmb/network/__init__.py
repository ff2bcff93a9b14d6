"""The grid as data, and the ways to get one."""

from torchlmb.network.grid import Network
from torchlmb.network.read import pypsa_series, read_network

__all__ = ["Network", "pypsa_series", "read_network"]
