"""The nearest site on the globe."""

import numpy as np
from scipy.spatial import KDTree

from torchlmb.errors import InputError, argument
from torchlmb.network.grid import Floats, Ints

EARTH_RADIUS_KM = 6371.0088


def nearest_sites(points: Floats, sites: Floats, reach: float) -> tuple[Floats, Ints]:
    """The km to each point's nearest site, and its index. Both are (·, 2) of latitude and longitude.

    If none is within `reach`, the error says what is likely to be wrong.
    """
    distance, site = _nearest(points, sites)
    if (distance > reach).all():
        if _nearest(points, sites[:, ::-1])[0].min() <= reach:
            cause = "latitude and longitude look swapped in the tracts or the locations"
        elif _nearest(points, sites * [1, -1])[0].min() <= reach:
            cause = "the longitudes of the tracts or the locations have lost their sign (west is negative)"
        else:
            cause = "check that they cover the same area, or raise " + argument("max_distance_km")
        raise InputError(
            f"no tract is within {reach:g} km of a bus with load (the nearest is {distance.min():,.0f} km "
            "away): " + cause
        )
    return distance, site


def distances(points: Floats, others: Floats) -> Floats:
    """The great-circle km between each point and its counterpart."""
    return _arc(np.linalg.norm(_on_sphere(points) - _on_sphere(others), axis=1))


def _nearest(points: Floats, sites: Floats) -> tuple[Floats, Ints]:
    """The shortest chord is the shortest arc."""
    chord, site = KDTree(_on_sphere(sites)).query(_on_sphere(points))
    return _arc(chord), site


def _arc(chord: Floats) -> Floats:
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))


def _on_sphere(points: Floats) -> Floats:
    lat, lon = np.radians(points).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
