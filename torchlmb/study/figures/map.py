"""The network on a map of income: the paper's Figure 2."""

import warnings

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchlmb.errors import InputError, Notice, argument, check_kind, listing
from torchlmb.network.grid import Floats
from torchlmb.study.analysis import Study, full_branches, inhabited
from torchlmb.study.figures.canvas import INCOME, canvas, marker_area, plain
from torchlmb.study.polygons import Outline, read_outlines
from torchlmb.tables.text import FilePath, as_path

# Vermilion stands apart from the blue-to-yellow scale in every common kind of colour blindness.
_FULL = "#d55e00"
_NO_DATA = "0.85"


def network_map(study: Study, geojson: FilePath | None = None) -> Figure:
    """Buses coloured by household income, and lines. A GeoJSON file adds the tracts, coloured likewise."""
    check_kind(study, "study", Study, "run_study")
    points = study.locations[["lon", "lat"]].to_numpy()
    placed = np.isfinite(points).all(axis=1)
    if not placed.any():
        raise InputError(
            "a map needs the buses' coordinates: give "
            + argument("locations")
            + ", a table of bus, lat and lon"
        )
    if not placed.all():
        lost = study.buses.index[~placed]
        _notice(f"Buses left off the map, as they have no location: {len(lost):,} ({listing(lost, 3)}).")
    income, outlines = inhabited(study)["household_income"], []
    by_tract = pd.Series(dtype=float)
    if geojson is not None:
        by_tract = _tract_incomes(study)
        outlines = read_outlines(as_path(geojson), by_tract.index)
        if len(absent := by_tract.index.difference([outline.geoid for outline in outlines if outline.geoid])):
            _notice(f"Tracts with no polygon on the map: {len(absent):,} ({listing(absent, 3)}).")
    incomes = np.concatenate([income, by_tract.dropna()])
    # A few extremes among thousands would leave the rest all one colour.
    clipped = len(incomes) > 100
    poor, rich = np.quantile(incomes, [0.02, 0.98] if clipped else [0, 1])
    colours = ScalarMappable(
        Normalize(poor * 0.99, rich * 1.01), colormaps["YlGnBu_r"].with_extremes(bad=_NO_DATA)
    )

    # Far-off polygons that hold nobody in the study must not shrink the network to a dot.
    in_view = np.concatenate(
        [points[placed], *(ring for each in outlines if each.geoid for ring in each.rings)]
    )
    low, high = in_view.min(axis=0), in_view.max(axis=0)
    span = np.maximum(high - low, max((high - low).max() / 3, 0.01))
    stretch = 1 / max(np.cos(np.radians((low[1] + high[1]) / 2)), 0.1)
    figure = canvas(
        study, "The network and household income", 9.0, min(1.7 + 6.6 * span[1] * stretch / span[0], 9)
    )
    axes = figure.subplots()
    _draw_tracts(axes, outlines, by_tract, colours)
    _draw_network(axes, study, points, colours, on_tracts=bool(outlines))
    start, end = (low + high) / 2 - 0.57 * span, (low + high) / 2 + 0.57 * span
    axes.set(xlim=(start[0], end[0]), ylim=(start[1], end[1]), aspect=stretch)
    axes.set(xlabel="Longitude (degrees)", ylabel="Latitude (degrees)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(useOffset=False)
    figure.colorbar(
        colours,
        ax=axes,
        label=INCOME,
        format=FuncFormatter(plain),
        shrink=0.8,
        extend="both" if clipped else "neither",
    )
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize=9, columnspacing=1.2)
    return figure


def _tract_incomes(study: Study) -> pd.Series:
    """By GEOID. An income that is only its bus's mean is no finding about the tract, and is NaN."""
    if study.tracts is None:
        return pd.Series(dtype=float)
    tracts = study.tracts.drop_duplicates("geoid").set_index("geoid")
    return tracts["household_income"].mask(tracts["imputed"])


def _draw_tracts(axes: Axes, outlines: list[Outline], income: pd.Series, colours: ScalarMappable) -> None:
    if not outlines:
        return
    values = income.reindex([outline.geoid for outline in outlines]).to_numpy()
    shapes = [Path.make_compound_path(*(Path(ring, closed=True) for ring in each.rings)) for each in outlines]
    fill = colours.to_rgba(np.ma.masked_invalid(values))
    axes.add_collection(PathCollection(shapes, facecolors=fill, edgecolors="white", linewidths=0.2))
    if np.isnan(values).any():
        axes.fill([], [], color=_NO_DATA, label="Tract with no figure")


def _draw_network(
    axes: Axes, study: Study, points: Floats, colours: ScalarMappable, *, on_tracts: bool
) -> None:
    branches, buses = study.network.branches, study.buses
    ends = np.stack([points[branches.from_bus], points[branches.to_bus]], axis=1)
    drawn = np.isfinite(ends).all(axis=(1, 2)) & branches.in_service
    area = marker_area(len(buses))
    width = max(area / 60, 0.3)
    halo = [withStroke(linewidth=width + 0.8, foreground="white")] if on_tracts else []
    lines = LineCollection(list(ends[drawn]), colors="black" if on_tracts else "0.55", linewidths=width)
    lines.set(label="Line", path_effects=halo)
    axes.add_collection(lines)
    if len(full := [branch for branch in full_branches(study) if drawn[branch]]):
        # A full transformer has both ends at one place, so it needs a marker to be seen.
        path = np.concatenate([ends[full], np.full((len(full), 1, 2), np.nan)], axis=1).reshape(-1, 2)
        axes.plot(*path.T, color=_FULL, linewidth=3, marker="o", markersize=area**0.5 + 5, label="Full line")

    homes = (buses["households"] > 0).to_numpy()
    x, y = points.T
    if not homes.all():
        empty = axes.scatter(x[~homes], y[~homes], area * 0.35, "white", marker="s", edgecolors="0.3")
        empty.set(label="Bus with no households", linewidth=width * 0.8, zorder=3)
    fill = colours.to_rgba(buses["household_income"].to_numpy()[homes])
    dots = axes.scatter(x[homes], y[homes], area * 1.3 + 5, fill, edgecolors="black")
    dots.set(label="Bus", linewidth=width, zorder=4, path_effects=halo)
    if len(buses) <= 20:
        for bus, point in zip(buses.index, points, strict=True):
            label = axes.annotate(str(bus), point, (7, 6), textcoords="offset points", size=9, zorder=5)
            label.set_path_effects([withStroke(linewidth=2, foreground="white")])


def _notice(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=3)
