"""An exact, differentiable solver for batches of parametric quadratic programs. It knows nothing of power."""
