import codecs
import gzip

import pytest

from torchlmb.errors import InputError
from torchlmb.tables.text import read_text

TEXT = "% Café – €5\nmpc.baseMVA = 100;\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "cp1252")]
    + [
        (mark, encoding)
        for mark in ("", "\ufeff")
        for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    ],
)
def test_every_encoding_gives_the_same_text(tmp_path, mark, encoding, ending):
    path = tmp_path / "case.m"
    path.write_bytes((mark + TEXT.replace("\n", ending)).encode(encoding))
    assert read_text(path, limit=1000) == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (bytes(range(256)), "binary"),
        (bytes(64), "binary"),
        (gzip.compress(b"bus\n1\n"), "unpack it"),
        (codecs.BOM_UTF16_LE + b"a\x00b", "damaged utf-16"),
        (b"x" * 1001, "limit of 1,000 bytes"),
    ],
    ids=["bytes", "zeros", "gzip", "cut", "large"],
)
def test_what_is_not_text_is_refused(tmp_path, content, cause):
    path = tmp_path / "case.m"
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"case.m.*{cause}"):
        read_text(path, limit=1000)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.m: no such file"):
        read_text(tmp_path / "absent.m", limit=1000)
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, limit=1000)
