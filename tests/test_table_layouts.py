"""Layouts in which a reader could swap columns, or drop or shift values, without a word."""

import numpy as np
import openpyxl
import pytest
from support import write

import fracfem as ff
from fracfem._data.table import make_table
from fracfem._files.sheets import read_columns, read_sheet
from fracfem._fit.measurements import read_measurements

OUTPUTS = ["total", "probe1", "probe2"]
FIRST, SECOND = [0, 2, 3], [0, 10, 20]  # either could be the time


def saved(folder, text):
    (folder / "a.csv").write_text(text)
    return folder / "a.csv"


def table(folder, top, mark=",", first=FIRST):
    return saved(folder, top + "".join(f"\n{a}{mark}{b}" for a, b in zip(first, SECOND)))


@pytest.mark.parametrize("mark", ", ")
@pytest.mark.parametrize(
    "top", ["# Pump 1, time in days", "# pumping time", "# cumulative volume, over time"]
)
def test_remarks_are_no_headers(folder, top, mark):
    assert np.array_equal(read_columns(table(folder, top, mark)), [FIRST, SECOND])


@pytest.mark.parametrize(
    "top",
    ["age,current (A)", "Tag,Leitwert (S)", "n1,G (mS)", "hr,mass per unit time",
     "Injected volume, time series", '# 6" pipe,"well\nt,q'],
)  # fmt: skip
def test_time_stays_first(folder, top):
    assert np.array_equal(read_columns(table(folder, top)), [FIRST, SECOND])


@pytest.mark.parametrize(
    ("top", "mark"),
    [("# flow rate   time", " "), ("flow rate   time", " "), ("# rate,time", ","),
     ("rate,Days", ","), ("T,time", ","), ("rate,time\nm3/d,d\navg,smp", ",")],
)  # fmt: skip
def test_a_clear_name_moves_the_time(folder, top, mark):
    assert np.array_equal(read_columns(table(folder, top, mark)), [SECOND, FIRST])


@pytest.mark.parametrize(
    "top", ["rate,min", "rate,hrs", "Rate,TimeSec", "rate,duration", "# rate, time"]
)
def test_a_hint_is_refused_if_both_readings_are_possible(folder, top):
    path = table(folder, top)
    with pytest.raises(ff.InputError, match="could each be the time.*time ="):
        read_columns(path)
    assert np.array_equal(read_columns(path, time=top.split(",")[1]), [SECOND, FIRST])
    assert np.array_equal(read_columns(table(folder, top, first=[5, 1, 2])), [SECOND, [5, 1, 2]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('t,total,note\n1,4,"cloudy\n2,5,\n3,6,\n', "line 2.*quote"),
        ('t,total,note\n1,4,ok\n2,5,"\n3,6,"\n', "line 3.*ditto"),
        ("t probe1 probe2\n1 0.1 0.5\n2 0.6\n", "line 3.*NA"),
        ("sample,t,total\n1a,1,4\n#2a,2,5\n", "line 3.*label or a comment"),
        ("t,total_a,total_c\n1,4,5\n", "labels or units.*total_c=total"),
    ],
)
def test_doubtful_data_are_refused(folder, text, cause):
    with pytest.raises(ff.InputError, match=cause):
        read_measurements(saved(folder, text), OUTPUTS)


@pytest.mark.parametrize(
    "text",
    [
        't,total,note\n1,4,"two\nlines"\n2,5,\n',
        "sample,t,total\n#1a,1,4\n#2b,2,5\n",
        "sample,t,total\n# 1,1,4\nB,2,5\n",
        "sample t total\n# 1 1 4\nB 2 5\n",
        "t,total\n#.5,9\n1,4\n# 1.5,9\n2,5\n",
        "sample,t,total\n1,1,4\n# 2,1.5,9\n3,2,5\n",
        "t total\n1 4\n# 1.5 9\n2 5\n",
        "t total note\n1 4 ok\n2 5\n",
    ],
)
def test_rows_are_kept_and_comments_skipped(folder, text):
    data = read_measurements(saved(folder, text), OUTPUTS)
    assert np.c_[data.times, data.values].tolist() == [[1, 4], [2, 5]]


@pytest.mark.parametrize("second", ["B", "# 2"])
def test_labels_in_a_workbook(folder, second):
    book = openpyxl.Workbook()
    for row in (["sample", "t", "total"], ["#1a", 1, 4], [second, 2, 5]):
        book.active.append(row)
    book.save(folder / "a.xlsx")
    assert np.array_equal(read_columns(folder / "a.xlsx"), [[1, 2], [4, 5]])


def test_a_short_row_is_read_by_its_alignment(folder):
    text = "t probe1 probe2\n1  0.1   0.5\n2        0.6\n3  0.3\n"
    values = read_measurements(saved(folder, text), OUTPUTS).values
    np.testing.assert_array_equal(values, [[0.1, 0.5], [np.nan, 0.6], [0.3, np.nan]])


def test_a_path_is_no_table_in_python():
    with pytest.raises(ff.InputError, match="only in a problem file"):
        make_table("q", "q.csv")


def test_a_second_block_under_another_header_is_refused(folder):
    blocks = "t,probe1\n1,1\n2,2\n# t,{}\n3,5\n4,6\n"
    assert len(read_sheet(write(folder / "a.csv", blocks.format("probe1"))).columns[0].values) == 4
    with pytest.raises(ff.InputError, match="line 4: starts a block"):
        read_sheet(write(folder / "a.csv", blocks.format("probe2")))
