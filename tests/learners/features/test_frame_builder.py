"""States that come one at a time give the same frame as states that come together."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdstream import Limits
from spdstream.data.frame import frame_of_records
from spdstream.data.frame_builder import FrameBuilder
from spdstream.data.raw import checked_record

NAMES = ("b", "a", "c")
VALUES = st.one_of(
    st.integers(-5, 5), st.booleans(), st.floats(-1e99, 1e99), st.sampled_from([None, np.nan, "x", " x ", "3", "é", ""])
)
WHOLE = st.fixed_dictionaries(dict.fromkeys(NAMES, VALUES))
BAD = [np.inf, 1e200, 10**400, object(), [1, 2], "x" * 10**6]


@given(st.lists(WHOLE | st.dictionaries(st.sampled_from(NAMES), VALUES, min_size=1), min_size=1, max_size=12))
def test_the_quick_way_and_the_careful_one_agree(states):
    builder = FrameBuilder(NAMES, Limits())
    built = builder.frame(list(map(builder.cells, states)))
    assert built.records() == frame_of_records([checked_record(s, Limits()) for s in states]).under(NAMES).records()


@pytest.mark.parametrize("bad", BAD, ids=lambda bad: type(bad).__name__)
def test_a_bad_value_is_refused_whatever_came_before(bad):
    builder = FrameBuilder(NAMES, Limits())
    for good in (1, "x"):
        builder.cells(dict.fromkeys(NAMES, good))
        with pytest.raises((KeyError, ValueError, OverflowError)):
            builder.cells({"b": good, "a": 1, "c": bad})
