import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxflu import InputError
from jaxflu.data import ili_plus, read, read_many

NAN = np.nan
STRATA = """week,code,age,a,b
2020-W01,01,15-59,2,20
2020-W01,01,5-14,1,10
2020-W01,01,Total,3,30
2020-W02,01,15-59,4,40
2020-W02,01,Total,4,40
2020-W03,01,5-14,5,50
2020-W03,01,15-59,6,60
2020-W03,01,Total,11,110
2020-W01,NA,Total,<5,9
"""
ILINET = """Title
REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,%UNWEIGHTED ILI,ILITOTAL,TOTAL PATIENTS
States,Ohio,2015,38,X,0,0,0
States,Ohio,2015,39,X,2,20,1000
States,Ohio,2015,40,X,4,40,1000
States,Ohio,2015,41,X,5,50,1000
"""
LAB = "REGION TYPE,REGION,YEAR,WEEK,TOTAL SPECIMENS,PERCENT POSITIVE\n"


@pytest.mark.parametrize("code", ["01", "1", 1, 1.0, " 01 "])
def test_where_matches_as_a_person_means(saved, code):
    series = read(saved(STRATA), value="A", where={"Code": code, "AGE": "total"})
    assert series.values.tolist() == [3, 4, 11]


def test_labels_that_look_alike_stay_apart(saved):
    labels = ["00", "00+", "<5", "5", "NA", "1.1", "1.10", "Thüringen"]
    path = saved("t,label,n\n" + "".join(f"1,{label},{n}\n" for n, label in enumerate(labels)))
    for n, label in enumerate([*labels[:-1], "thueringen"]):
        assert read(path, value="n", where={"label": label}).values.tolist() == [n]


def test_sums_leave_out_totals_and_do_not_take_gaps_for_zeros(saved):
    options = {"value": "a", "where": {"code": 1}, "sum_over": "age"}
    assert_array_equal(read(saved(STRATA), **options).values, [3, NAN, 11])
    assert_array_equal(read(saved(STRATA), **options, gaps="zero").values, [3, 4, 11])


def test_a_total_under_another_name_is_not_counted_twice():
    rows = [(t, *pair) for t in (1, 2, 3) for pair in [("a", t), ("b", 5), ("Wales", t + 5)]]
    frame = pd.DataFrame(rows, columns=["t", "place", "n"])
    with pytest.raises(InputError, match="'Wales' equals the sum"):
        read(frame, sum_over="place")
    assert read(frame, sum_over="place", where={"place": ["a", "b"]}).values.tolist() == [6, 7, 8]


def test_columns_add_up(saved):
    series = read(saved(STRATA), value="a + b", where={"age": "15-59"})
    assert series.values.tolist() == [22, 44, 66]


def test_several_series(saved):
    ages = read_many(saved(STRATA), value="b", by="age", where={"code": 1})
    assert list(ages) == ["5-14", "15-59", "Total"]
    assert_array_equal(ages["5-14"].values, [10, NAN, 50])
    both = read_many(saved(STRATA), value=["a", "b"], where={"age": "15-59"})
    assert {name: one.values[0] for name, one in both.items()} == {"a": 2, "b": 20}


def test_a_large_shuffled_table_matches_pandas_groupby():
    random = np.random.default_rng(0)
    day, place = np.divmod(random.permutation(30_000), 20)
    dates = np.datetime64("2015-01-01") + day
    frame = pd.DataFrame({"date": dates, "place": place, "n": random.poisson(9, 30_000)})
    wide = frame.pivot(index="date", columns="place", values="n")
    assert_array_equal(read(frame, sum_over="place").values, wide.sum(axis=1))
    assert_array_equal([one.values for one in read_many(frame, by="place").values()], wide.T)


def test_bad_values_outside_the_window_do_not_matter(saved):
    path = saved("date,n\n2020-01-04,<5\n2020-01-11,6\n2020-01-18,7\n")
    assert read(path, start=datetime.date(2020, 1, 5), end="2020w2").values.tolist() == [6]


def test_running_totals_use_the_row_before_the_window(saved):
    path = saved("day,n\n1,10\n2,15\n3,22\n5,30\n6,31\n")
    assert_array_equal(read(path, cumulative=True, start=2).values, [5, 7, NAN, NAN, 1])


def test_ili_plus_joins_the_laboratory_files(saved):
    visits = saved(ILINET)
    old = saved(LAB + "States,Ohio,2015,38,9,10\nStates,Ohio,2015,39,9,10\n", "old.csv")
    new = saved(LAB + "States,Ohio,2015,40,9,25\n", "new.csv")
    series = ili_plus(visits, [new, old])
    assert_array_equal(series.values, [NAN, 0.2, 1])
    assert any("%UNWEIGHTED ILI is used" in note for note in series.notes)
    assert ili_plus(visits, [new, old], start="2015w40").values.tolist() == [1]
    assert list(read_many(visits, laboratory=[old, new], by="region")) == ["Ohio"]
    with pytest.raises(InputError, match="no PERCENT POSITIVE column"):
        ili_plus(visits, visits)


def test_flunet_as_it_is_exported_today(saved):
    path = saved(
        "COUNTRY_CODE,ISO_WEEKSTARTDATE,ISO_YEAR,ISO_WEEK,MMWR_YEAR,MMWR_WEEK,ORIGIN_SOURCE,INF_ALL\n"
        "IND,2020-12-28,2020,53,2020,53,SENTINEL,1\nIND,2020-12-28,2020,53,2020,53,NONSENTINEL,2\n"
    )
    series = read(path, sum_over="origin_source")
    assert (str(series.times[0]), series.values[0]) == ("2021-01-03", 3)
    assert (
        str(read(path, time="MMWR_YEAR,MMWR_WEEK", sum_over="origin_source").times[0])
        == "2021-01-02"
    )
