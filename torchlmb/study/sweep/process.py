"""The state of the caller's process, which a sweep and its libraries borrow and must give back."""

import logging
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace
from typing import Any

import torch

from torchlmb.errors import Notice

# Those that Dask sets up when it is imported or started.
_LOGGERS = ("distributed", "dask", "tornado", "bokeh")

_lock = threading.RLock()
_thread_counts: list[int] = []  # an entry for each thread that is inside `one_thread`


@contextmanager
def one_thread() -> Iterator[None]:
    """Have torch compute on one thread: their number sets the order in which sums are rounded."""
    with _lock:
        own = torch.get_num_threads()
        # A thread that starts while another is inside inherits its 1.
        _thread_counts.append(before := _thread_counts[0] if _thread_counts else own)
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            torch.set_num_threads(before)
            _thread_counts.pop()


@contextmanager
def filters_kept() -> Iterator[None]:
    """For imports: take out the warning filters that libraries add as they load."""
    filters: Any = warnings.filters
    before = list(filters)
    try:
        yield
    finally:
        for entry in [entry for entry in filters if entry not in before]:
            # Another thread's `silenced` takes out its own.
            if not isinstance(entry[1], SimpleNamespace):
                with suppress(ValueError):
                    filters.remove(entry)


@contextmanager
def environment_kept(later: ExitStack) -> Iterator[None]:
    """Undo the block's changes to the environment when it ends, and again when `later` closes.

    Dask sets variables here for the workers to inherit, and does so anew whenever it restarts one.
    """
    with _lock:
        before = dict(os.environ)
        try:
            yield
        finally:
            changed = {name: before.get(name) for name, _ in os.environ.items() ^ before.items()}
            _set_environment(changed)
            later.callback(_set_environment, changed)


@contextmanager
def loggers_kept() -> Iterator[None]:
    """Put the levels and handlers of Dask's loggers back as they were."""
    before = {log: (log.level, log.propagate, list(log.handlers)) for log in _loggers()}
    try:
        yield
    finally:
        for log in _loggers():
            level, log.propagate, log.handlers = before.get(log, (logging.NOTSET, True, []))
            log.setLevel(level)


@contextmanager
def gathered(notices: list[str]) -> Iterator[None]:
    """Add each `Notice` of this thread to `notices` instead of warning of it."""
    owner = threading.get_ident()

    def keep(text: str) -> bool:
        if mine := threading.get_ident() == owner:
            notices.append(text)
        return mine

    def take_back(text: str) -> bool:
        if threading.get_ident() == owner and notices and notices[-1] is text:
            notices.pop()
        return False

    # A filter's pattern sees warnings of every class, so the next filter takes back those that went past.
    entries = [("ignore", SimpleNamespace(match=f, pattern=""), Notice, None, 0) for f in (keep, take_back)]
    filters: Any = warnings.filters
    filters[:0] = entries
    try:
        yield
    finally:
        owner = -1
        for entry in entries:
            with suppress(ValueError):
                filters.remove(entry)


def forget_shown_warnings() -> None:
    """A warning that Python has shown once reaches no filter again, until `warnings` is told of a change."""
    warnings.simplefilter("ignore", _Unused)
    with suppress(ValueError):
        filters: Any = warnings.filters
        filters.remove(("ignore", None, _Unused, None, 0))


class _Unused(Warning):
    pass


def _loggers() -> list[logging.Logger]:
    known = list(logging.root.manager.loggerDict.items())
    return [log for name, log in known if isinstance(log, logging.Logger) and name.split(".")[0] in _LOGGERS]


def _set_environment(values: dict[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
