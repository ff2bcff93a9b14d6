"""The search for CPUs, compiled by numba: one scenario at a time, with updates in place of factorisations.

It is the method of the folder above, to the same tolerances. What it cannot certify goes there.
"""
