"""A package's names, imported when they are first used. Torch, cvxpy and pandas each take seconds."""

import ast
import inspect
import os
import pkgutil
import sys
import threading
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import Any


class _Importing:
    """A block whose imports leave the warning filters and the environment as they were.

    NumPy, SciPy and torch add filters as they load, and cvxpy's solvers set variables. Blocks in several
    threads count as one, since making them wait for each other could deadlock with Python's import locks.
    """

    def __init__(self) -> None:
        self._lock, self._open = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._open += 1
            if self._open == 1:
                self._modules, self._variables = len(sys.modules), set(os.environ)
                self._list: Any = warnings.filters
                self._filters = [entry for entry in self._list if not _is_silenced(entry)]

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._open -= 1
            if self._open or len(sys.modules) == self._modules:
                return
            for name in set(os.environ) - self._variables:
                del os.environ[name]
            now: Any = warnings.filters  # another thread may have swapped in a copy
            for filters in (self._list, now):
                filters[:] = [*filter(_is_silenced, filters), *self._filters]


def _is_silenced(entry: tuple[Any, ...]) -> bool:
    """Whether `errors.silenced` made this filter, and so will remove it."""
    return isinstance(entry[1], SimpleNamespace)


importing = _Importing()


def exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for its submodules, and for what it imports under `if TYPE_CHECKING:`."""
    module = sys.modules[package]

    @cache
    def homes() -> dict[str, str]:
        blocks = [node for node in ast.parse(inspect.getsource(module)).body if isinstance(node, ast.If)]
        imports = [node for block in blocks for node in block.body if isinstance(node, ast.ImportFrom)]
        return {alias.name: str(node.module) for node in imports for alias in node.names}

    @cache
    def submodules() -> set[str]:
        return {each.name for each in pkgutil.iter_modules(module.__path__) if not each.name.startswith("_")}

    def get(name: str) -> Any:
        if name in vars(module).get("__all__", ()):
            with importing:
                setattr(module, name, value := getattr(import_module(homes()[name]), name))
            return value
        if name in submodules():
            with importing:
                return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}", name=name, obj=module)

    return get, lambda: sorted({*vars(module), *vars(module).get("__all__", ()), *submodules()})
