"""Small made-up networks with known answers, and seeded random ones."""

from dataclasses import replace

import numpy as np
import torch

from torchlmb import Network


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def two_buses(**changes):
    """T: demand (20, 100) gives dispatch (70, 50), LMP (17, 40) and ∂LMP/∂demand = diag(0.1, 0.2)."""
    arrays = {
        "demand": [20, 100],
        "from_bus": [1],
        "to_bus": [2],
        "reactance": 0.1,
        "flow_limit": 50,
        "generator_bus": [1, 2],
        "generation_max": 200,
        "linear_cost": [10, 30],
        "quadratic_cost": [0.05, 0.1],
    }
    return Network.from_arrays(**arrays | changes)


def triangle(**changes):
    """Equal reactances, and 20 MW on line 2–3: LMP (10, −30, 50)."""
    arrays = {
        "demand": [0, 0, 100],
        "from_bus": [1, 1, 2],
        "to_bus": [2, 3, 3],
        "reactance": 0.1,
        "flow_limit": [np.inf, np.inf, 20],
        "generator_bus": [1, 3],
        "generation_max": 200,
        "linear_cost": [10, 50],
    }
    return Network.from_arrays(**arrays | changes)


def edited(network, table, **columns):
    """The network with some columns of one table replaced."""
    columns = {
        name: value if isinstance(value, tuple) else np.array(value) for name, value in columns.items()
    }
    return replace(network, **{table: replace(getattr(network, table), **columns)})


def random_arrays(seed, *, degenerate=False):
    """Arguments of `Network.from_arrays`. Round numbers, if `degenerate`, make ties and kinks common."""
    rng = np.random.default_rng(seed)
    buses, units = rng.integers(3, 16), rng.integers(2, 12)
    chords = np.array([rng.choice(buses, 2, replace=False) for _ in range(rng.integers(1, buses + 1))])
    start = np.r_[[rng.integers(bus) for bus in range(1, buses)], chords[:, 0]]
    end = np.r_[np.arange(1, buses), chords[:, 1]]

    def draw(low, high, size):
        return rng.choice(np.linspace(low, high, 3), size) if degenerate else rng.uniform(low, high, size)

    return {
        "demand": draw(0, 40, buses),
        "from_bus": start + 1,
        "to_bus": end + 1,
        "reactance": draw(0.1, 0.3, len(start)),
        "shift": draw(-0.02, 0.02, len(start)) * (rng.random(len(start)) < 0.1),
        "flow_limit": np.where(rng.random(len(start)) < 0.7, draw(20, 100, len(start)), np.inf),
        "generator_bus": rng.integers(buses, size=units) + 1,
        "generation_min": draw(0, 20, units) * (rng.random(units) < 0.3),
        "generation_max": draw(20, 220, units),
        "linear_cost": draw(10, 30, units),
        "quadratic_cost": draw(0.05, 0.15, units) * (rng.random(units) < rng.choice([0, 0.5, 1])),
    }


def scenarios(demand, count, seed=0):
    """demand × U(0.8, 1) × (1 + 1 % normal noise at each bus)."""
    rng = np.random.default_rng(seed)
    factors = rng.uniform(0.8, 1, (count, 1)) * (1 + 0.01 * rng.standard_normal((count, len(demand))))
    return demand * torch.from_numpy(factors)
