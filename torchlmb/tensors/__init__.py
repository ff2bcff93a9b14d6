"""Torch plumbing that knows nothing of power."""
