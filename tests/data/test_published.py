"""The publishers' own files."""

import numpy as np
import pandas as pd
import pytest

from jaxflu import InputError
from jaxflu.data import ili_plus, read, read_many, read_matrix, read_table

ILINET = "fluview/ILINet.csv"
FLUNET = "flunet/Southeast_Asia_2011-2017.csv"
RKI = "rki/IfSG_Influenzafaelle.tsv"
HUB = "flusight/admissions.csv"
LABS = (
    "fluview/WHO_NREVSS_Combined_prior_to_2015_16.csv",
    "fluview/WHO_NREVSS_Clinical_Labs.csv",
)
GERMANY = {"Region_Id": "00", "Altersgruppe": "00+"}


def totals(series):
    return len(series), np.isfinite(series.values).sum(), np.nansum(series.values)


@pytest.mark.parametrize(
    ("file", "value", "where", "answer"),
    [
        (ILINET, "ILITOTAL", {}, (1432, 1432 - 95, 26_269_332)),
        (FLUNET, "ALL_INF", {"Country": "India"}, (365, 357, 15_683)),
        (RKI, "Fallzahl", GERMANY, (338, 338, 1_368_191)),
        (HUB, "value", {"location": "25"}, (187, 170, 29_686)),
        ("outbreaks/tristan_da_cunha_1971.csv", "obs", {}, (59, 59, 312)),
    ],
)
def test_rows_values_and_sums(real_data, file, value, where, answer):
    assert totals(read(real_data / file, value=value, where=where)) == answer


def test_ili_plus(real_data):
    labs = [real_data / file for file in LABS]
    series = ili_plus(real_data / ILINET, labs, start="2010w27", end="2020w10")
    assert totals(series) == (505, 505, pytest.approx(150.4325, abs=5e-5))


def test_weeks_without_patients_are_unreported(real_data):
    series = read(real_data / ILINET, value="ILITOTAL")
    years = series.times[np.isnan(series.values)].astype("datetime64[Y]").astype(str)
    assert set(years) == {"1998", "1999", "2000", "2001", "2002"}


def test_fluview_weeks_end_when_cdc_reports_say(real_data):
    # The titles of three FluView reports: "Week 2 ending January 12, 2019", and so on.
    reports = {"2019w2": "2019-01-12", "2014w40": "2014-10-04", "2016w6": "2016-02-13"}
    raw = pd.read_csv(real_data / ILINET, skiprows=1).set_index(["YEAR", "WEEK"])
    series = read(real_data / ILINET, value="ILITOTAL").to_pandas()
    for week, date in reports.items():
        assert series[date] == raw.loc[tuple(map(int, week.split("w"))), "ILITOTAL"]


@pytest.mark.parametrize("dates", ["SDATE", "EDATE"])
def test_flunet_weeks_agree_with_its_own_dates(real_data, dates):
    weeks, dated = (
        read(real_data / FLUNET, time=time, where={"country": "thailand"})
        for time in ("Year,Week", dates)
    )
    pd.testing.assert_series_equal(weeks.to_pandas(), dated.to_pandas())


def test_flunet_zeros_from_no_specimens_get_a_note(real_data):
    notes = read(real_data / FLUNET, where={"Country": "Myanmar"}).notes
    assert any("is 0 in 40 rows with 0 in 'SPEC_PROCESSED_NB'" in note for note in notes)


def test_rki_strata_add_up_to_its_totals(real_data):
    summed = read(real_data / RKI, sum_over=["Region_Id", "Altersgruppe"], gaps="zero")
    np.testing.assert_array_equal(summed.values, read(real_data / RKI, where=GERMANY).values)


def test_rki_without_a_selection_names_its_strata(real_data):
    with pytest.raises(InputError, match=r"repeated.*'Region'.*'Region_Id' \(00, 01.*'Altersgr"):
        read(real_data / RKI)


def test_hub_snapshot_with_an_unnamed_index(real_data):
    path = real_data / "flusight/as-of/target-hospital-admissions_ref-2023-10-21.csv"
    raw = pd.read_csv(path, dtype={"location": str}).groupby("location")["value"].sum()
    places = read_many(path, by="location")
    assert {name: np.nansum(series.values) for name, series in places.items()} == raw.to_dict()


def test_contacts_and_populations(real_data):
    path = real_data / "contacts/contacts_matrix_all.csv"
    np.testing.assert_array_equal(read_matrix(path), np.loadtxt(path, delimiter=","))
    locations = read_table(real_data / "flusight/locations_202324.csv", numbers=["Population"])
    assert locations.set_index("location").loc["01", "Population"] == 5_063_778
