"""The options that commands share: the case, its households, the tariff and the OPF."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer


class TariffName(StrEnum):
    WHOLESALE = "wholesale"
    PASS_THROUGH = "pass-through"
    COST_OF_SERVICE = "cost-of-service"


def option(panel: str, metavar: str | None, text: str, *flags: str) -> Any:
    """An option that `--help` lists under `panel`."""
    return typer.Option(*flags, metavar=metavar, help=text, rich_help_panel=panel)


_households = functools.partial(option, "Households")
_tariff = functools.partial(option, "Tariff")
_grid = functools.partial(option, "Grid")
_files = functools.partial(option, "Reading files")


@dataclass(frozen=True)
class ModelOptions:
    """What turns files into a model. Each field is a flag."""

    case: Annotated[Path, typer.Argument(metavar="CASE", help="The grid: a case file or a PyPSA folder.")]

    income: Annotated[Path | None, _households("FILE", "A table of bus, households, household_income.")] = (
        None
    )
    tracts: Annotated[
        list[Path] | None,
        _households("FILE", "A census table of incomes, households or centres. Repeat it to join several."),
    ] = None
    locations: Annotated[
        Path | None, _households("FILE", "A table of bus, lat, lon. By default, the case's own coordinates.")
    ] = None
    max_distance_km: Annotated[
        float | None, _households("KM", "Leave out tracts further than this from any load. 50 by default.")
    ] = None
    residential_share: Annotated[
        float | None,
        _households("FRACTION", "The part of each bus's demand that households use. 1 by default."),
    ] = None
    household_kwh: Annotated[
        float | None, _households("KWH", "A household's yearly use, which sets each bus's share.")
    ] = None

    tariff: Annotated[TariffName, _tariff("NAME", "wholesale, pass-through or cost-of-service.")] = (
        TariffName.WHOLESALE
    )
    adder: Annotated[float | None, _tariff("$/MWh", "pass-through: added to the LMP.")] = None
    margin: Annotated[float | None, _tariff("$/MW²h", "pass-through: added for each MW at the bus.")] = None
    utilities: Annotated[
        Path | None,
        _tariff("FILE", "cost-of-service: a table of bus, utility and, if wanted, operating_cost."),
    ] = None
    operating_cost: Annotated[float | None, _tariff("$/h", "cost-of-service: at each bus with load.")] = None
    per_bus: Annotated[bool, _tariff(None, "cost-of-service: a rate a bus, not a utility.", "--per-bus")] = (
        False
    )

    costs: Annotated[
        Path | None,
        _grid("FILE", "A table of generator, linear_cost, quadratic_cost, to replace the case's."),
    ] = None
    shedding_price: Annotated[float | None, _grid("$/MWh", "Let demand go unserved at this price.")] = None
    dc_lines: Annotated[bool, _grid(None, "Dispatch the case's DC lines.", "--dc-lines")] = False
    losses: Annotated[bool, _grid(None, "Price marginal losses.", "--losses")] = False
    flow_penalty: Annotated[
        float, _grid("$/MW²h", "Add half of this times each flow squared to the cost.")
    ] = 0.0

    case_format: Annotated[
        str | None, _files("NAME", "matpower, psse, powerworld, pandapower, pypsa or powermodels.")
    ] = None
    decimal: Annotated[str | None, _files("MARK", "The tables' decimal mark, where they do not show it.")] = (
        None
    )
    column: Annotated[
        list[str] | None,
        _files("FIELD=NAME", "Name the census column of geoid, income, households, lat or lon."),
    ] = None


def with_model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every field of `ModelOptions` as a flag. Its first argument receives them as one."""
    shared = inspect.signature(ModelOptions).parameters
    _, *own = inspect.signature(command).parameters.values()
    parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in (*own, *shared.values())]

    @functools.wraps(command)
    def expanded(**flags: Any) -> None:
        command(ModelOptions(**{name: flags.pop(name) for name in shared}), **flags)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in parameters}
    return expanded
