"""Print the table of docs/feeders.md: `python -m tests.opf.feeder.measure`."""

import torch
from torch.autograd.functional import jacobian

from tests.opf.feeder.feeders import (
    PRICE,
    differences,
    line_bound,
    network_of,
    public,
    referee,
    voltage_bound,
)
from torchlmb.opf.feeder import FeederOPF
from torchlmb.opf.feeder.program import BACKENDS, ConeLayer
from torchlmb.opf.feeder.radial import as_radial

VARIANTS = {"none": public, "voltage": voltage_bound, "line": line_bound}


def unpolished(network, backend):
    """Prices straight from the layer, differentiated by its own backward pass."""
    feeder = as_radial(network)
    layer = ConeLayer(feeder, backend)
    reactive = torch.tensor(network.buses.reactive_demand / feeder.base)
    costs = torch.tensor([1, 1 / PRICE, 0], dtype=torch.float64)
    return lambda demand: PRICE * layer(demand / feeder.base, reactive, *costs)[1]


def errors(ppc):
    network = network_of(ppc)
    feeder = FeederOPF(network)

    def lmp(demand):
        return feeder(demand, price=PRICE).lmp

    yield (lmp(network.demand) - referee(ppc)[0]).abs().max()
    expected = differences(lmp, network.demand)
    for route in (lmp, *(unpolished(network, backend) for backend in BACKENDS)):
        yield (jacobian(route, network.demand) - expected).abs().max() / expected.abs().max()


if __name__ == "__main__":
    print("| case | binding limit | price | derivative | Moreau's backward | diffcp's backward |")
    for name in ("case22", "case33bw", "case51ga"):
        for limit, variant in VARIANTS.items():
            print(f"| {name} | {limit} |", " | ".join(f"{error:.0e}" for error in errors(variant(name))), "|")
