import pandas as pd
import pytest

from cyclogrid import InputError
from cyclogrid.core.durations import format_duration, format_span, parse_horizons, split_periods

THREE_YEARS = pd.date_range("2022-01-01", "2024-12-31 23:00", freq="1h")


def test_by_default_the_last_year_is_tested():
    assert [format_span(times) for times in split_periods(THREE_YEARS, None, None)] == [
        "2022-01-01T00:00/2023-12-31T23:00",
        "2024-01-01T00:00/2024-12-31T23:00",
    ]


def test_under_two_years_the_last_third_is_tested():
    assert [times.size for times in split_periods(THREE_YEARS[:900], None, None)] == [600, 300]


def test_resolved_periods_select_the_same_times_again():
    periods = split_periods(THREE_YEARS, "2022-03/2023-02-10", None)
    again = split_periods(THREE_YEARS, *map(format_span, periods))
    assert all(first.equals(second) for first, second in zip(periods, again, strict=True))


@pytest.mark.parametrize(
    ("train", "test", "message"),
    [
        ("2022/2024", "2024", "overlap"),
        ("2024", "2022", "wrong order"),
        ("2010", None, "holds no data"),
        ("2022/2024", None, "No data are left"),
        (None, "2022", "No training data come before"),
        ("last year", None, "Cannot read the training period"),
        (None, "2024-13", "Cannot read the test period"),
    ],
)
def test_bad_periods_get_a_message(train, test, message):
    with pytest.raises(InputError, match=message):
        split_periods(THREE_YEARS, train, test)


@pytest.mark.parametrize(
    ("step", "count", "last"), [("1min", 12, "6h"), ("30min", 12, "6h"), ("1h", 6, "6h"), ("1D", 1, "1D")]
)
def test_default_horizons_are_at_most_twelve_and_reach_six_hours(step, count, last):
    horizons = parse_horizons(None, pd.Timedelta(step))
    assert (horizons.size, format_duration(horizons[-1])) == (count, last)
