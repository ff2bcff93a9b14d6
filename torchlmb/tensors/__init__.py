"""Torch plumbing that knows nothing of power."""

import torch

# Its first call imports sympy, which adds a warning filter. That must not happen in the middle of a solve.
torch.broadcast_shapes((1,), (1,))
