import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxflu import InputError
from jaxflu.data import Series

NAN = np.nan


def counting(first, last, step):
    times = np.arange(first, last, step, dtype="datetime64[D]")
    return Series(times, np.arange(len(times)))


@pytest.mark.parametrize(
    ("times", "starts", "ends"),
    [
        ([4, 1, 2], [0, 1, 2, 3], [1, 2, 3, 4]),
        ([0.1, 0.2, 0.4], [0, 0.1, 0.2, 0.3], [0.1, 0.2, 0.3, 0.4]),
        (["2020-01-11", "2020-01-25", "2020-02-15"], range(3, 45, 7), range(10, 46, 7)),
        (["2020-01", "2020-03", "2020-04"], [-1, 30, 59, 90], [30, 59, 90, 120]),
        (["2020-01-15", "2020-02-15", "2020-04-15"], [-17, 14, 45, 74], [14, 45, 74, 105]),
        ([2, 4, 7, 20], [-1, 2, 4, 17], [2, 4, 7, 20]),
    ],
)
def test_intervals(times, starts, ends):
    series = Series(times, np.ones(len(times)))
    origin = "2020-01-01" if series.has_dates else None
    assert_allclose(series.model_times(origin), [starts, ends], atol=1e-12)
    assert np.nansum(series.values) == len(times)


def test_one_stray_day_does_not_make_weeks_daily():
    times = np.datetime64("2020-01-04") + np.array([0, 7, 14, 21, 22, 28, 35, 42])
    assert len(Series(times, np.ones(8))) == 8


def test_irregular_intervals_run_from_the_row_before():
    assert Series([2, 4, 7, 20], [1] * 4, interval="irregular").starts[1:].tolist() == [2, 4, 7]


def test_model_times_and_back():
    series = counting("2020-01-04", "2020-02-01", 7)
    assert series.model_times(time_unit="week")[1].tolist() == [1, 2, 3, 4]
    ends = series.model_times("2019-01-04", "year")[1]
    assert ends[0] == 365 / 365.25
    assert_array_equal(series.dates_at(ends, "2019-01-04", "year"), series.times)
    with pytest.raises(InputError, match="leave `origin` out"):
        Series([1], [1]).model_times("2020-01-01")


def test_seasons_follow_the_series_own_weeks():
    saturdays, sundays = (
        counting(first, "2017-01-01", 7) for first in ("2014-01-04", "2014-01-05")
    )
    # MMWR has its week 53 in 2014, and ISO in 2015.
    assert [len(saturdays.season(year)) for year in (2014, "2015-16")] == [53, 52]
    assert [len(sundays.season(year)) for year in (2014, "2015/2016")] == [52, 53]
    assert str(saturdays.season("2014/15").times[0]) == "2014-10-04"
    assert sum(map(len, saturdays.seasons().values())) == len(saturdays)
    assert list(saturdays.seasons(1)) == ["2014", "2015", "2016"]
    with pytest.raises(InputError, match="2013/14 to 2016/17"):
        saturdays.season("2014/16")


@pytest.mark.parametrize(
    ("to", "weeks", "rule"),
    [
        ("week", None, "W-SUN"),
        ("week", "mmwr", "W-SAT"),
        ("month", None, "ME"),
        ("quarter", None, "QE"),
    ],
)
def test_sums_over_time_match_pandas(to, weeks, rule):
    series = counting("2019-12-18", "2021-01-20", 1)
    summed = series.aggregate(to, weeks=weeks)
    expected = series.to_pandas().resample(rule).sum().iloc[1:-1]
    assert_array_equal(summed.times, expected.index)
    assert_array_equal(summed.values, expected)
    assert summed.interval == to


def test_a_sum_with_a_part_missing_is_missing():
    series = Series([1, 2, 3, 5, 6, 7], [1, 2, 3, 5, 6, 7])
    assert_array_equal(series.aggregate(2).values, [3, NAN, 11])
    assert_array_equal(series.aggregate(2, how="mean").values, [1.5, NAN, 5.5])


def test_weeks_go_whole_into_months():
    months = counting("2020-01-05", "2020-03-02", 7).aggregate("month")
    assert months.times.astype(str).tolist() == ["2020-02-02", "2020-03-01"]
    assert months.values.tolist() == [0 + 1 + 2 + 3 + 4, 5 + 6 + 7 + 8]


def test_a_falling_total_gives_no_negative_incidence():
    series = Series(range(4), [1, 4, 3, 9]).increments()
    assert_array_equal(series.values, [NAN, 3, NAN, 6])
    assert "falls 1 time, first at 2" in series.notes[-1]


def test_a_series_is_immutable_and_leaves_its_inputs_alone():
    times, values = np.array([1.0, 2.0]), np.array([3.0, 4.0])
    series = Series(times, values)
    times[0] = values[0] = 0
    assert (series.times[0], series.values[0]) == (1, 3)
    with pytest.raises(ValueError, match="read-only"):
        series.values[0] = 0
    with pytest.raises(AttributeError):
        series.name = "other"
    assert repr(pickle.loads(pickle.dumps(series + series))).startswith("Series 'value + value': 2")


def test_pandas_times_are_taken():
    index = pd.date_range("2020-01-01", periods=2, tz="Asia/Tokyo")
    for times in (index, index.tz_localize(None), index.date):
        assert str(Series(times, [1, None]).times[0]) == "2020-01-01"


@pytest.mark.parametrize(
    ("times", "values"),
    [
        ([], []),
        ([1, 2], [1]),
        ([1, 1], [1, 2]),
        ([NAN], [1]),
        ([1], ["a"]),
        (["soon"], [1]),
        (1, 1),
    ],
)
def test_bad_arrays(times, values):
    with pytest.raises(InputError):
        Series(times, values)


def test_the_figure_shows_a_lone_value_and_keeps_gaps():
    values = np.ones(200)
    values[[9, 11]] = NAN
    (axes,) = Series(range(200), values, name="cases").plot().axes
    assert axes.get_ylabel() == "cases"
    assert np.flatnonzero(axes.lines[0].get_markevery()).tolist() == [10]
    assert_array_equal(axes.lines[0].get_ydata(), values)


def test_reading_needs_no_jax():
    code = "import sys, jaxflu.data as d; d.read, d.read_table; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
