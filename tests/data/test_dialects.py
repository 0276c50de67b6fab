"""The same table, saved in many ways, gives the same series."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxflu import InputError
from jaxflu.data import read, read_many

VALUES = [12, 1536, None, 0, 987, 23456, 1_234_567, 40]
SUNDAYS = [datetime.date(2020, 12, 6) + datetime.timedelta(7 * week) for week in range(8)]
SATURDAYS = [day - datetime.timedelta(1) for day in SUNDAYS]
WEEKS = [
    (2020, 49),
    (2020, 50),
    (2020, 51),
    (2020, 52),
    (2020, 53),
    (2021, 1),
    (2021, 2),
    (2021, 3),
]


def layout(header, row, mark, ends, preamble=(), **options):
    """A made-up file in a publisher's layout, with a second place whose values differ."""
    rows = [
        row(place, *week, end, mark if value is None else value + 7 * place)
        for place in (0, 1)
        for week, end, value in zip(WEEKS, ends, VALUES, strict=True)
    ]
    return [*preamble, header.split(",")], rows, ends, options


LAYOUTS = {
    "fluview": layout(
        "REGION TYPE,REGION,YEAR,WEEK,%UNWEIGHTED ILI,ILITOTAL,TOTAL PATIENTS",
        lambda place, year, week, _, n: [
            "States",
            ["Ohio", "Utah"][place],
            year,
            week,
            1.25,
            n,
            5000,
        ],
        "X",
        SATURDAYS,
        [["VISITS FOR INFLUENZA-LIKE ILLNESS"]],
        value="ILITOTAL",
        where={"REGION": "Ohio"},
    ),
    "flunet": layout(
        "Country,FLUREGION,Year,Week,EDATE,ALL_INF,TITLE",
        lambda place, year, week, end, n: [
            ["Côte d'Ivoire", "Korea, Rep."][place],
            "A",
            year,
            week,
            end,
            n,
            "Sporadic",
        ],
        "",
        SUNDAYS,
        [["textbox22", "Textbox9", *[""] * 5], ["generated on 10/05/2022", "All sites"], [""] * 7],
        where={"Country": "Côte d'Ivoire"},
    ),
    "flusight": layout(
        "date,location,location_name,value,weekly_rate",
        lambda place, year, week, end, n: [
            end,
            ["01", "US"][place],
            ["Alabama", "US"][place],
            n,
            0.25,
        ],
        "NA",
        SATURDAYS,
        where={"location": "01"},
    ),
    "rki": layout(
        "Meldewoche,Region,Region_Id,Altersgruppe,Fallzahl,Inzidenz",
        lambda place, year, week, _, n: [
            f"{year}-W{week:02}",
            "Thüringen",
            "16",
            ["00+", "00-14"][place],
            n,
            1.5,
        ],
        "NA",
        SUNDAYS,
        where={"Region": "Thüringen", "Altersgruppe": "00+"},
    ),
}


def as_text(rows, separator=",", end="\n", decimal=".", thousands="", quoting=csv.QUOTE_MINIMAL):
    def cell(one):
        if not isinstance(one, int | float) or 2019 < one < 2022:
            return one
        return f"{one:,}".translate(str.maketrans({",": thousands, ".": decimal}))

    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=separator, lineterminator=end, quoting=quoting)
    writer.writerows([cell(one) for one in row] for row in rows)
    return buffer.getvalue()


def as_workbook(*sheets):
    book = openpyxl.Workbook()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet() if index else book.active
        for row in rows:  # Excel takes the zeros off codes
            sheet.append([int(c) if isinstance(c, str) and c.isdigit() else c for c in row])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def as_zip(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(f"{name}.csv", text)
    return buffer.getvalue()


def recoded(encoding):
    return lambda top, rows: as_text(top + rows, end="\r\n").encode(encoding)


def respelled(**dialect):
    return lambda top, rows: as_text(top + rows, **dialect)


def renamed(rename):
    return lambda top, rows: as_text([*top[:-1], [*map(rename, top[-1])], *rows])


SAVED_AS = {
    **{
        encoding: recoded(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{encoding: recoded(encoding) for encoding in ("mac_roman", "cp850")},
    "cr": respelled(end="\r"),
    "crcrlf": respelled(end="\r\r\n"),
    "tabs": respelled(separator="\t"),
    "pipes": respelled(separator="|"),
    "spaces": respelled(separator=" ", quoting=csv.QUOTE_ALL),
    "quoted": respelled(quoting=csv.QUOTE_ALL),
    "german": respelled(separator=";", decimal=",", thousands="."),
    "french": respelled(separator=";", decimal=",", thousands="\u202f"),
    "swiss": respelled(separator=";", thousands="'"),
    "english": respelled(thousands=","),
    "quoted decimal commas": respelled(decimal=","),
    "lower case": renamed(lambda name: f" {name.lower().replace(' ', '_')} "),
    "names from R": renamed(lambda name: name.replace("%", "X.").replace(" ", ".")),
    "sep line": lambda top, rows: "sep=;\n" + as_text(top + rows, ";"),
    "titles": lambda top, rows: "Flu, by week\n# a, b\nYear:,2020\n\n" + as_text(top + rows),
    "footnotes": lambda top, rows: as_text(top + rows) + "\nSource: CDC, 2021\n* may, or not\n",
    "empty rows": lambda top, rows: as_text([*top, [], *rows[:3], [""] * 3, [" "], *rows[3:], []]),
    "reversed": lambda top, rows: as_text(top + rows[::-1]),
    "joined": lambda top, rows: as_text(top + rows[:5] + top[-1:] + rows[5:]),
    "trailing separators": lambda top, rows: as_text(top + [[*row, ""] for row in rows]),
    "no last line break": lambda top, rows: as_text(top + rows).rstrip(),
    "one cell a line": lambda top, rows: as_text([n] for n in as_text(top + rows).splitlines()),
    "gzip": lambda top, rows: gzip.compress(as_text(top + rows).encode()),
    "bzip2": lambda top, rows: bz2.compress(as_text(top + rows).encode()),
    "xz": lambda top, rows: lzma.compress(as_text(top + rows).encode()),
    "zip": lambda top, rows: as_zip(other="a,b\n1,2\n", data=as_text(top + rows)),
    "excel": lambda top, rows: as_workbook(top + rows),
    "excel, later sheet and offset": lambda top, rows: as_workbook(
        [["About these data"]], [[], *([None, *row] for row in top + rows)]
    ),
}


def assert_series(series, ends, values):
    np.testing.assert_array_equal(series.times, np.array(ends, dtype="datetime64[D]"))
    np.testing.assert_array_equal(series.values, np.array(values, dtype=float))


@pytest.mark.parametrize("way", SAVED_AS)
def test_each_layout_saved_again(saved, way):
    for top, rows, ends, options in LAYOUTS.values():
        assert_series(read(saved(SAVED_AS[way](top, rows)), **options), ends, VALUES)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_cut_off_file_is_refused_or_gives_only_true_values(saved, name):
    top, rows, _, options = LAYOUTS[name]
    text = as_text(top + rows[:6]).encode()
    refused = 0
    for length in range(text.rindex(b"\n", 0, -1) + 2, len(text)):
        try:
            series = read(saved(text[:length]), **options)
        except InputError as error:
            assert "cut off" in str(error)
            refused += 1
        else:
            np.testing.assert_array_equal(series.values, np.array(VALUES[:6], dtype=float))
    assert refused > 15


SPELLINGS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y"]
SPELLINGS += ["%d-%b-%y", "%Y-%m-%d 00:00:00", "%G-W%V", "%Gw%V", "%G%V"]


@pytest.mark.parametrize("seed", range(4))
def test_random_series_in_random_dialects(saved, seed):
    choose, refused = random.Random(seed), 0
    for _ in range(50):
        spelling = choose.choice(SPELLINGS)
        step = 7 if "%V" in spelling else choose.choice([1, 7])
        first = datetime.date(1995, 1, 1) + datetime.timedelta(7 * choose.randrange(1500))
        ends = [first + datetime.timedelta(step * at) for at in range(choose.randint(8, 60))]
        digits, size = choose.choice([None, 1, 2, 3]), choose.choice([10, 1500, 1e7])
        values = [round(choose.uniform(0, size), digits) for _ in ends]
        values = [3000 if 2019 < value < 2022 else value for value in values]
        unreported, absent = choose.sample(range(3, len(ends) - 1), 2)
        values[unreported] = values[absent] = None
        mark = choose.choice(["", "NA", "n/a", "-", ".", "null", "#N/A"])
        order = choose.sample(range(3), 3)
        rows = [
            [end.strftime(spelling), "Zürich", mark if value is None else value]
            for end, value in zip(ends, values, strict=True)
        ]
        del rows[absent]
        choose.shuffle(rows)
        rows = [[row[at] for at in order] for row in [[" When", "Place", "CASES "], *rows]]
        above = choose.choice([[], [["Weekly report"], []], [["# made", "by hand"]]])
        below = choose.choice([[], [[], ["Source: a registry"]], [["Provisional", "may change"]]])
        decimal = choose.choice(".,")
        text = as_text(
            above + rows + below,
            separator=choose.choice(",;\t|"),
            end=choose.choice(["\n", "\r\n", "\r"]),
            decimal=decimal,
            thousands=choose.choice(["", " ", "." if decimal == "," else ","]),
            quoting=choose.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        )
        raw = text.encode(choose.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        path = saved(choose.choice([bytes, gzip.compress])(raw))
        options = {"time": "when", "value": "cases", "where": {"place": "zürich"}}
        try:
            series = read(path, **options)
        except InputError as error:
            assert "ambiguous" in str(error)
            refused += 1
            order = {"%d.%m.%Y": "dmy", "%m/%d/%Y": "mdy"}.get(spelling)
            series = read(path, **options, decimal=decimal, time_format=order)
        assert_series(series, ends, values)
    assert refused < 10


@pytest.mark.parametrize(
    "text",
    [
        "day,n\n1,5\n2,6\n3,7",
        "# day,n\n1,5\n2,6\n# paused\n3,7\n",
        "day,n\n(days),(people)\n1,5\n2,6\n3,7\nTotal,18\n",
        "day   n\n  1   5\n  2   6\n  3   7\n",
        '"day" "n"\n"1" 1 5\n"2" 2 6\n"3" 3 7\n',
        'day,n,note\n1,5,"two\nlines"\n2,6,5" of snow\n3,7,\n',
        "day,n,note\n1,5\n2,6,late\n3,7\n",
        'day,n\n="1",５\n\'2,+6.0\n3,7e0\n',
        "day,n\n1,5\n2,6\n3,7\n\nPrinted,2020-02-01\nRows,3\n",
        "Year,2020\nday,n\n1,5\n2,6\n3,7\n",
        "day,n\n1,5\n2,6\n3,7\n1 Provisional figures, which may change\n2020 data are late\n",
    ],
)
def test_small_tables_as_people_type_them(saved, text):
    series = read(saved(text), time="day", value="n")
    assert (series.times.tolist(), series.values.tolist()) == ([1, 2, 3], [5, 6, 7])


def test_a_file_without_a_header_loses_no_row(saved):
    series = read(saved("2020-01-01,5\n2020-01-02,6\n"))
    assert series.values.tolist() == [5, 6]
    assert "No header" in series.notes[0]


@pytest.mark.parametrize(
    ("encoding", "place"),
    [("cp1251", "Московская область"), ("cp932", "東京都の新宿区"), ("cp1250", "Łódź Śródmieście")],
)
def test_other_scripts(saved, encoding, place):
    path = saved(f"day,place,n\n1,{place},5\n2,{place},6\n".encode(encoding))
    assert read(path, where={"place": place}, encoding=encoding).values.tolist() == [5, 6]
    assert "--encoding" in read(path, time="day", value="n").notes[0]


def test_a_number_in_a_workbook_is_never_in_doubt(saved):
    path = saved(as_workbook([["day", "n"], [1, 1.234], [2, 845]]), "book.xlsx")
    assert read(path).values.tolist() == [1.234, 845]


def test_dataframes():
    frame = pd.DataFrame({"date": pd.to_datetime(SUNDAYS), "n": pd.array(VALUES, dtype="Int64")})
    periods = frame.set_index("date").to_period("W")
    for source in (frame, frame.set_index("date")["n"], frame.astype(object), periods):
        assert_series(read(source), SUNDAYS, VALUES)


@pytest.mark.parametrize("last", ["17", "<5", "1.234", "inf", "n/a"])
def test_large_files_keep_codes_and_check_every_row(saved, last):
    rows = "".join(f"{day},01,{day % 997}\n" for day in range(50_000))
    path = saved(f"day,code,n\n{rows}50000,01,{last}\nSource: a registry\n")
    if last in ("17", "n/a"):
        series = read(path, time="day", value="n", where={"code": "01"})
        expected = np.append(np.arange(50_000) % 997, 17 if last == "17" else np.nan)
        np.testing.assert_array_equal(series.values, expected)
    else:
        with pytest.raises(InputError, match="row 50002, column 'n'"):
            read(path, time="day", value="n")


def test_labels_longer_than_the_first_rows_are_kept_whole(saved):
    places = ["Ely"] * 60_000 + ["Königswinter am Rhein", "Königswinter am Berg"]
    path = saved("day,place,n\n" + "".join(f"{n},{place},1\n" for n, place in enumerate(places)))
    sizes = {name: len(one) for name, one in read_many(path, value="n", by="place").items()}
    assert sizes == {"Ely": 60_000, places[-1]: 1, places[-2]: 1}


def test_large_files_with_decimal_commas(saved):
    values = np.random.default_rng(0).uniform(0, 99, 50_000).round(4)
    frame = pd.DataFrame({"day": np.arange(50_000), "code": "01", "n": values})
    path = saved(frame.to_csv(sep=";", decimal=",", index=False))
    np.testing.assert_array_equal(read_many(path, value="n", by="code")["01"].values, values)
