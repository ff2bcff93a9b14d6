"""Imports run one way."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1] / "torchlmb"
LAYERS = (
    "version",
    "errors",
    "tensors",
    "tables",
    "network",
    "qp",
    "opf",
    "equity",
    "census",
    "study",
    "cli",
)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "torchlmb":
            yield node.module.removeprefix("torchlmb.").partition(".")[0]


def test_no_folder_imports_a_later_one_and_the_solver_knows_no_network():
    for place, layer in enumerate(LAYERS):
        allowed = {"errors", "tensors", "qp"} if layer == "qp" else set(LAYERS[: place + 1])
        for path in (ROOT / layer).rglob("*.py"):
            assert set(imported(path)) <= allowed, path
