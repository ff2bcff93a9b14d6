"""Errors carry their facts, and warnings are silenced for one thread alone."""

import pickle
import threading
import warnings

import pytest

from tests.networks import tensor, two_buses
from torchlmb import DCOPF, InfeasibleError, Notice
from torchlmb.errors import silenced


def test_an_error_carries_its_element_and_argument_in_plain_text():
    with pytest.raises(InfeasibleError) as caught:
        DCOPF(two_buses())(tensor([20, 300]))
    error = pickle.loads(pickle.dumps(caught.value))
    assert [fact[:3] for fact in error.facts] == [
        ("element", "branch", 0),
        ("argument", "shedding_price", None),
    ]
    assert type(error.args[0]) is type(str(error)) is str


def test_other_threads_still_warn():
    thread = threading.Thread(target=warnings.warn, args=("theirs", Notice))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with silenced():
            warnings.warn("ours", Notice, stacklevel=1)
            thread.start()
            thread.join()
        assert warnings.filters == before
    assert [str(each.message) for each in caught] == ["theirs"]


def test_a_block_keeps_its_own_threads_notices_even_if_they_were_shown_before():
    def tell(text):
        warnings.warn(text, Notice, stacklevel=1)

    kept, thread = [], threading.Thread(target=tell, args=("theirs",))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        tell("ours")
        with silenced(Notice, keep=kept.append):
            tell("ours")
            warnings.warn("no notice", stacklevel=1)
            with silenced(Notice):
                tell("further in")
            thread.start()
            thread.join()
        tell("later")
    assert list(map(str, kept)) == ["ours"]
    assert [str(each.message) for each in caught] == ["ours", "no notice", "theirs", "later"]
