"""The DC OPF over periods that storage and ramps couple."""
