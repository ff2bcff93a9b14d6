"""Locational marginal burden from an exact, differentiable optimal power flow."""
