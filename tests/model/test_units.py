import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hac
from hac.model.units import format_time, to_time


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [
        ("9 h", "s", 32400),
        ("5min", "s", 300),
        (" 1.5 Hours ", "min", 90),
        ("10 ms", "s", 0.01),
        ("1e3 s", "s", 1000),
        ("2\u00a0days", "h", 48),
        ("300 cycles", "cycle", 300),
        (7, "h", 7),
        ("7", "h", 7),
    ],
)
def test_times(value, unit, expected):
    assert to_time(value, unit) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("value", "unit"),
    [("5 m", "s"), ("1,5 h", "s"), ("9 h", "cycle"), ("nan", "s"), (True, "s"), ("1 h 30 min", "s")],
)
def test_unclear_times_are_refused(value, unit):
    with pytest.raises(hac.InputError):
        to_time(value, unit)


@given(
    st.text()
    | st.floats()
    | st.integers()
    | st.from_regex(r"-?\d{0,4}\.?\d*(e-?\d{1,3})? ?(h|s|ms|y|x)", fullmatch=True)
)
def test_any_value_gives_a_finite_time_or_a_clear_error(value):
    with contextlib.suppress(hac.InputError):
        assert math.isfinite(to_time(value, "s"))


@given(st.floats(1e-3, 5e7))
def test_a_printed_time_reads_back(time):
    assert to_time(format_time(time, "s"), "s") == pytest.approx(time, rel=1e-3)
