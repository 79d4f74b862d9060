import contextlib
import io
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from hac.errors import InputError
from hac.tables import dates
from hac.tables.table import read_table, stream_table
from tests.tables.test_table import Trickle

START = datetime(2024, 3, 10, tzinfo=UTC)


def written(moments, form):
    return ("n;t\n" + "".join(f"1;{moment:{form}}\n" for moment in moments)).encode()


def times(moments, form, **options):
    return read_table(io.BytesIO(written(moments, form)), ["t"], **options).times("t").tolist()


def series(count, days=1, start=START):
    return [start + timedelta(days * i) for i in range(count)]


def seconds(moments):
    return [moment.timestamp() for moment in moments]


@pytest.mark.parametrize(
    "form",
    [
        "%Y.%m.%d.%H.%M.%S",
        "%Y.%m.%d %H.%M.%S",
        "%Y-%m-%d %H.%M.%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y-%m-%d-%H-%M-%S",
        "%Y_%m_%d_%H_%M_%S",
        "%Y%m%dT%H%M%S",
        "%Y%m%d_%H%M%S",
        "%d.%m.%Y %H.%M.%S",
        "%d.%m.%Y.%H.%M.%S",
        "%Y. %m. %d. %H:%M:%S",
        "%Y-%b-%d %H:%M:%S",
        "%d/%b/%Y %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000Z",
    ],
)
def test_stamps_of_loggers_and_file_names(form):
    moments = series(3, 7, datetime(2004, 2, 1, 10, 32, 39, tzinfo=UTC))
    assert times(moments, form) == seconds(moments)


@pytest.mark.parametrize("form", ["%y/%m/%d", "%y-%m-%d", "%y.%m.%d", "%y/%m/%d %H:%M"])
def test_three_days_or_three_years_is_asked(form):
    with pytest.raises(InputError, match=r"row 2.*ambiguous.*--date-order dmy or ymd"):
        times(series(12), form)
    assert times(series(12), form, date_order="ymd") == seconds(series(12))


@pytest.mark.parametrize(
    ("form", "count", "order"), [("%y/%m/%d", 40, "year"), ("%d/%m/%y", 12, "day"), ("%d.%m.%y", 12, "day")]
)
def test_an_order_that_the_series_suggests_is_taken_with_a_warning(form, count, order):
    for moments in (series(count), series(count)[::-1]):
        with pytest.warns(UserWarning, match=f"read {order} first"):
            assert times(moments, form) == seconds(moments)


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d.%m.%y", "%d-%m-%y %H:%M"])
def test_yearly_readings_are_not_days_of_a_year_to_come(form, monkeypatch):
    monkeypatch.setattr(dates, "is_far_ahead", lambda day: day.year > 2027)
    moments = [datetime(year, 12, 31, tzinfo=UTC) for year in range(2019, 2025)]
    with pytest.warns(UserWarning, match="read day first.*2031-12-19"):
        assert times(moments, form) == seconds(moments)
    with pytest.raises(InputError, match="ambiguous"):
        times([moment.replace(day=15) for moment in moments], form)


def test_far_ahead_is_more_than_a_year():
    today = datetime.now(UTC).date()
    assert [dates.is_far_ahead(today + timedelta(days)) for days in (-400, 360, 370)] == [False, False, True]


@pytest.mark.filterwarnings("error")
def test_an_order_that_is_plain_needs_no_warning():
    moments = series(5, start=datetime(1998, 3, 10, tzinfo=UTC))
    assert times(moments, "%y/%m/%d") == times(moments, "%y-%b-%d") == seconds(moments)
    assert times(series(5), "%m/%d/%y") == seconds(series(5))
    assert times(series(40) * 3, "%d/%m/%y") == seconds(series(40) * 3)
    assert (
        times(series(5), "%d-%b-%y") == times(series(5), "%d/%m/%Y", date_order="ymd") == seconds(series(5))
    )


@pytest.mark.parametrize("order", ["dmy", "mdy", "ymd"])
@pytest.mark.parametrize("mark", "/.-")
def test_a_given_order_settles_it(order, mark):
    moments = series(2, start=datetime(2003, 1, 2, tzinfo=UTC))
    for year in "yY":
        form = mark.join(f"%{letter}" for letter in order.replace("y", year))
        assert times(moments, form, date_order=order) == seconds(moments)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["%y/%m/%d", "%d/%m/%y", "%m/%d/%y"])
def test_a_series_of_dates_is_read_rightly_or_refused(form):
    rng, read = np.random.default_rng(0), 0
    for _ in range(300):
        start = START - timedelta(int(rng.integers(0, 7000)))
        moments = series(int(rng.integers(8, 40)), int(rng.choice([1, 2, 7, 14, 30, 91])), start)
        with contextlib.suppress(InputError):
            assert times(moments, form) == seconds(moments)
            read += 1
    assert read > 200


@pytest.mark.filterwarnings("ignore")
def test_a_stream_stops_when_later_rows_put_the_order_in_doubt():
    chunks = stream_table(Trickle(written(series(3), "%y/%m/%d"), 1), ["t"])
    next(chunks).times("t")
    with pytest.raises(InputError, match=r"row 3.*ambiguous"):
        next(chunks).times("t")


def test_a_number_far_from_the_dates_around_it_is_no_date():
    with pytest.raises(InputError, match=r"row 3.*'25000' is not a date"):
        read_table({"t": ["", "2024-01-31", "25000"]}, ["t"]).times("t")
