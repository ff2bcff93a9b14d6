import pytest

from tests.cases import case_path


@pytest.fixture
def edited(tmp_path):
    """Write case9 with one piece of its text replaced and with statements appended, and return the path."""

    def write(*, old="", new="", append=""):
        text = case_path("case9").read_text()
        assert old in text
        path = tmp_path / "edited.m"
        path.write_text(text.replace(old, new, 1) + append)
        return path

    return write
