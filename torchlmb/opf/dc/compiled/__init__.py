"""A whole call of `DCOPF` on the CPU, forward and backward, in compiled kernels."""
