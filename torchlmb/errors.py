"""What the package raises and warns with."""

from collections.abc import Iterable, Sequence
from itertools import islice


class InputError(ValueError):
    """An argument or a file is wrong. The message says which, where, and how to mend it."""


class InfeasibleError(RuntimeError):
    """No dispatch serves the demand. `scenarios` holds the batch index of each scenario at fault."""

    def __init__(self, message: str, scenarios: Sequence[tuple[int, ...]] = ()) -> None:
        super().__init__(message)
        self.scenarios = tuple(scenarios)


class SolverError(RuntimeError):
    """No backend gave an answer that could be certified. This says nothing about feasibility."""


class Notice(UserWarning):
    """Something about the input that could change the answer, or how it should be read."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items for a message, and count the rest."""
    remaining = iter(items)
    named = ", ".join(str(item) for item in islice(remaining, most))
    others = sum(1 for _ in remaining)
    return f"{named} and {others} more" if others else named
