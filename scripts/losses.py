"""How far DC prices are from PYPOWER's AC OPF, without and with marginal losses.

python scripts/losses.py
"""

import numpy as np
from pypower import api

from torchlmb import DCOPF, Network

CASES = ("case9", "case14", "case24_ieee_rts", "case30", "case39", "case57", "case118", "case300")


def price_errors(name: str) -> tuple[float, ...]:
    """The mean AC price, then the mean absolute errors without and with losses, in $/MWh."""
    build = getattr(api, name)
    alternating = api.runopf(build(), api.ppoption(VERBOSE=0, OUT_ALL=0))
    if not alternating["success"]:
        raise RuntimeError(f"PYPOWER did not solve {name}")
    network, expected = Network.from_pypower(build()), alternating["bus"][:, 13]
    prices = (DCOPF(network, losses=losses)(network.demand).lmp.numpy() for losses in (False, True))
    return expected.mean(), *(np.abs(lmp - expected).mean() for lmp in prices)


if __name__ == "__main__":
    print("| case | mean AC price | error without losses | with |\n|---|---|---|---|")
    for name in CASES:
        print("| {} | {:.1f} | {:.2f} | {:.2f} |".format(name, *price_errors(name)))
