"""Times as logs spell them."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdstream.data.limits import Refused
from spdstream.data.times import DATED, LOCAL, to_seconds
from spdstream_connectors.mapping.dates import Dates, epoch_seconds
from tests.connectors.decoding import PLAIN, decode, decoder

MOMENT = datetime.datetime(2026, 3, 14, 15, 30, tzinfo=datetime.UTC).timestamp()
TODAY = datetime.date.today()


@pytest.mark.parametrize(
    "value",
    [
        *(20260314153000, 202603141530, 20260314153000000, 20260314153000.0),
        *("20260314153000", "202603141530", "20260314 1530", "20260314_153000", "20260314T153000Z"),
        *("2026-03-14T16:30:00+01:00[Europe/Paris]", "2026-03-14T16:30[Europe/Paris]", "2026-03-14T15:30Z[UTC]"),
        *("2026-03-14T12:30:00.000000000-03:00[America/Argentina/Buenos_Aires]", "2026-03-14 16:30 Europe/Paris"),
        *("3/14/2026, 3:30:00\u202fPM", "Mar 14, 2026, 3:30\u202fPM", "March 14, 2026 at 3:30\xa0p.m."),
        *("Sat Mar 14 2026 16:30:00 GMT+0100 (Central European Standard Time)", "Sat Mar 14 16:30:00 CET 2026"),
        *("2026-03-14 21:00:00 +0530 IST", "2026-03-14-15.30.00.000000", "14/Mar/2026:15:30:00 +0000"),
    ],
)
def test_one_moment(value):
    dates = Dates()
    dates.learn([value])
    assert dates.seconds(value) == MOMENT
    if not isinstance(value, str):
        assert np.isnan(epoch_seconds(np.array([1773502200, value]))).tolist() == [False, True]


def test_a_zone_that_cannot_be_known_is_refused():
    with pytest.raises(Refused, match="'Europe/Nowhere' is not known"):
        to_seconds("2026-03-14T16:30[Europe/Nowhere]")
    with pytest.raises(Refused, match="CST"):
        Dates().seconds("2026-03-14 16:30 CST")


@pytest.mark.parametrize(
    ("text", "day", "form"),
    [
        *((text, 14, DATED) for text in ("14-Mar-26", "14MAR2026", "14th of March 2026", "2026-W11-6", "2026.3.14")),
        *((text, 1, LOCAL) for text in ("2026-03", "Mar 2026", "Mar-26", "03/2026", "2026M03")),
    ],
)
def test_a_day_or_a_month(text, day, form):
    assert Dates().read(text) == (datetime.datetime(2026, 3, day, tzinfo=datetime.UTC).timestamp(), form)


@pytest.mark.parametrize(
    "text",
    ["March", "14 March", "Mar 26 15:30:00", "15:30", "Mon 03/04/26", "03 04 26", "14 Mar 2026 3 PM", "2026/14/03"],
)
def test_nothing_that_a_date_leaves_open_is_guessed(text):
    with pytest.raises(Refused, match=text):
        Dates().read(text)


def days_read(texts, order=None):
    dates = Dates(order)
    dates.learn(texts)
    return [datetime.datetime.fromtimestamp(dates.seconds(text), datetime.UTC).date() for text in texts]


SPELLINGS = {"%d/%m/%y": "day-first", "%m/%d/%y": "month-first", "%y/%m/%d": "year-first", "%y.%m.%d": "year-first"}


@given(st.sampled_from(list(SPELLINGS)), st.integers(0, 3000), st.sampled_from([1, 7, 30]), st.integers(14, 60))
def test_a_year_of_two_digits_is_read_rightly_or_asked_about(spelling, age, gap, size):
    days = [TODAY - datetime.timedelta(age + gap * k) for k in range(size)]
    texts = [day.strftime(spelling) for day in days]
    assert days_read(texts, SPELLINGS[spelling]) == days
    try:
        assert days_read(texts) == days
    except Refused as error:
        assert SPELLINGS[spelling] in str(error)


def test_the_usual_orders_need_no_flag_and_year_first_is_asked_for():
    days = [TODAY - datetime.timedelta(k) for k in range(40)]
    for spelling in ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y"):
        assert days_read([day.strftime(spelling) for day in days]) == days
    with pytest.raises(Refused, match="day-first for 2030-01-26 or year-first for 2026-01-30"):
        days_read(["26/01/30", "26/01/31", "26/02/01"])


@pytest.mark.parametrize(
    ("times", "far"), [([2 * 10**13], "2603-10-11"), ([0, MOMENT], "1970-01-01"), ([MOMENT], None), ([1, 2], None)]
)
def test_a_time_far_from_the_present_draws_a_warning(times, far):
    decode([PLAIN | {"at": at} for at in times], stages := decoder(time="at"))
    warning = f"the field 'at' is read as times far from the present, such as {far}"
    assert stages.inspector.warnings == [warning] * bool(far)
