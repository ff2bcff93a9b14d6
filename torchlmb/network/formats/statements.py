"""MATLAB source, cut into statements."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from torchlmb.errors import InputError

# A quote straight after an operand is a transpose; anywhere else it opens a string.
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*" """.strip()

_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_ANYWHERE = (
    rf"(?P<string>{STRING})|(?P<comment>[%#].*)|(?P<more>\.\.\..*\n?)|(?P<open>[(\[{{])|(?P<close>[)\]}}])"
)
# The look-ahead lets the search pass quickly over a table's digits.
_NESTED = re.compile(rf"""(?=['"%#()\[\]{{}}]|\.\.)(?:{_ANYWHERE})""")
_OUTERMOST = re.compile(rf"{_ANYWHERE}|(?P<end>[;,\n])")


class Statement(NamedTuple):
    """One statement without its comments, and the line on which it starts."""

    line: int
    code: str

    def __str__(self) -> str:
        words = " ".join(self.code[:400].split())
        return f"line {self.line}: `{words if len(words) <= 90 else words[:90] + ' …'}`"


def split_statements(text: str, source: str) -> Iterator[Statement]:
    """The statements of a file in order. Line ends inside brackets are kept, for they end rows."""
    text = _without_block_comments(text) + "\n\n"
    pieces: list[str] = []
    position = start = depth = 0
    line = 1
    while found := (_NESTED if depth else _OUTERMOST).search(text, position):
        pieces.append(text[position : found.start()])
        position = found.end()
        kind = found.lastgroup
        if kind == "end":
            if code := "".join(pieces).strip():
                yield Statement(line, code)
            line += text.count("\n", start, position)
            pieces, start = [], position
        elif kind in ("comment", "more"):
            pieces.append(" ")
        else:
            pieces.append(found.group())
            depth += (kind == "open") - (kind == "close")
            if depth < 0:
                stray = line + text.count("\n", start, position)
                raise InputError(f"{source}: line {stray}: `{found.group()}` closes nothing")
    if depth:
        opening = Statement(line, text[start:].partition("\n")[0])
        raise InputError(f"{source}: {opening} is never closed. Was the file cut short?")


def _without_block_comments(text: str) -> str:
    """Blank each %{ … %}, which may nest, keeping its lines so that later ones keep their numbers."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces = []
    position = depth = 0
    for mark in _BLOCK_MARK.finditer(text):
        passed = text[position : mark.start()]
        pieces.append("\n" * passed.count("\n") if depth else passed)
        position = mark.end()
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join(pieces) + ("" if depth else text[position:])
