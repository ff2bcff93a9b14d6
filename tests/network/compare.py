"""Compare two networks, column by column."""

from dataclasses import fields

import numpy as np


def assert_same(network, expected, *, rtol=0.0, atol=0.0, skip=()):
    assert network.base_mva == expected.base_mva
    for part in ("buses", "generators", "branches", "dc_lines"):
        for column in fields(getattr(expected, part)):
            if column.name in skip:
                continue
            ours, theirs = (getattr(getattr(side, part), column.name) for side in (network, expected))
            if column.name == "curves" and rtol:
                for pair in zip(ours, theirs, strict=True):
                    np.testing.assert_allclose(
                        *(np.zeros(0) if each is None else each for each in pair), rtol=rtol
                    )
            elif isinstance(theirs, tuple):
                np.testing.assert_equal(ours, theirs, err_msg=f"{part}.{column.name}")
            else:
                np.testing.assert_allclose(
                    ours, theirs, rtol=rtol, atol=atol, err_msg=f"{part}.{column.name}"
                )
