"""A year of dispatch: one snapshot held throughout, or a profile of load worked through in chunks."""
