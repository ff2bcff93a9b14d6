"""Made-up input files for a two-bus case whose answers have closed forms.

The line is full, so LMP = (17, 40) $/MWh and ∂LMP/∂demand = diag(0.1, 0.2) at demand (20, 100).
"""

import json

import numpy as np

CASE = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
7 3 20 0 0 0 1 1 0 230 1 1.1 0.9;
3 2 100 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
7 0 0 0 0 1 100 1 200 0;
3 0 0 0 0 1 100 1 200 0;
];
mpc.branch = [
7 3 0.01 0.1 0 50 0 0 0 0 1 -360 360;
];
mpc.gencost = [
2 0 0 3 0.05 10 0;
2 0 0 3 0.1 30 0;
];
"""
DEMAND, LMP, SLOPE = np.array([20.0, 100.0]), np.array([17.0, 40.0]), np.array([0.1, 0.2])
HOUSEHOLDS, INCOME = np.array([20_000.0, 80_000.0]), np.array([90_000.0, 50_000.0])
# The burden of one $/h.
WEIGHT = 8760 / (HOUSEHOLDS * INCOME)

GEOIDS = ["06001000100", "06001000200", "06001000300"]
BRACKET_CODES = ",".join(f"S1901_C01_{line:03}E" for line in range(1, 12))


def square(lon, lat, side=0.1):
    return [[lon, lat], [lon + side, lat], [lon + side, lat + side], [lon, lat + side], [lon, lat]]


def feature(geoid, *rings):
    geometry = {"type": "Polygon", "coordinates": list(rings)}
    return {"type": "Feature", "properties": {"GEOID": geoid}, "geometry": geometry}


def geojson(*features):
    return json.dumps({"type": "FeatureCollection", "features": list(features)})


FILES = {
    "two.m": CASE,
    "income.csv": "bus,households,household_income\n3,80000,50000\n7,20000,90000\n",
    "locations.csv": "bus,lat,lon\n7,37.05,-121.95\n3,37.05,-121.45\n",
    # The same households as income.csv, and one tract far away.
    "census.csv": "GEOID,households,income,lat,lon\n"
    f"{GEOIDS[0]},20000,90000,37.05,-121.95\n{GEOIDS[1]},60000,60000,37.05,-121.45\n"
    f"{GEOIDS[2]},20000,20000,37.15,-121.45\n06001000400,500,70000,39.5,-121.45\n",
    "s1901.csv": f"GEO_ID,{BRACKET_CODES}\n1400000US{GEOIDS[2]},20000,25,0,0,0,0,0,0,0,0,75\n",
    "costs.csv": "generator,bus,linear_cost,quadratic_cost\n2,3,60.5,0.25\n1,7,20.5,0.15\n",
    "utilities.csv": "bus,utility,operating_cost\n3,East,300.5\n7,West,40.5\n",
    "tracts.geojson": geojson(
        *map(feature, GEOIDS, [square(-122, 37), square(-121.5, 37), square(-121.5, 37.1)])
    ),
}


def write_files(folder):
    for name, text in FILES.items():
        (folder / name).write_text(text, encoding="utf-8")


def contents(folder):
    """Everything in a folder, to compare before and after."""
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}
