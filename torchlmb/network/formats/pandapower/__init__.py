"""pandapower's nets, as its `rundcopp` sees them."""
