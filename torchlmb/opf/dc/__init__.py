"""The DC OPF as a parametric quadratic program: offers are its columns, and constraints its rows."""
