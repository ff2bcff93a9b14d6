import pytest

from torchlmb.cli import app


@pytest.mark.parametrize("command", ["", *(each.callback.__name__ for each in app.registered_commands)])
def test_help_has_a_short_flag_and_shows_no_value_for_a_switch(cli, command):
    short = cli(f"{command} -h")
    assert short == cli(f"{command} --help")
    assert short.status == 0
    assert "Usage" in short.out
    assert "bool" not in short.out.lower()
