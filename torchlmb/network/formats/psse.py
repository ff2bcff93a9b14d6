"""PSS/E's RAW files."""

import re
from pathlib import Path

import powerio

from torchlmb.errors import InputError
from torchlmb.network.formats.case import Case
from torchlmb.network.formats.exchange import from_module

_END_OF_SECTION = re.compile(r"^[ \t]*0[ \t]*(?:/.*)?$", re.MULTILINE)
_END_OF_DATA = re.compile(r"^[ \t]*Q[ \t]*(?:/.*)?$", re.MULTILINE | re.IGNORECASE)
# In every revision, the transformers have ended by the time that this many sections have.
_SECTIONS_NEEDED = 8


def read_psse(module: powerio.PioModule, text: str, path: Path) -> Case:
    """Refuse a file that stops early, which powerio would read as a smaller network."""
    if not _END_OF_DATA.search(text) and len(_END_OF_SECTION.findall(text)) < _SECTIONS_NEEDED:
        raise InputError(f"{path} stops before its last sections and its closing Q. Was the file cut short?")
    return from_module(module, path)
