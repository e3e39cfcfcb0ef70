"""Measurements and tables as users have them: in files, workbooks, frames and arrays."""

import array
import datetime
import io
import json
import logging
import signal
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SEALED, strip
from typer.testing import CliRunner

import fracfem as ff
from fracfem._cli.commands import app
from fracfem._data.table import make_table
from fracfem._driver.request import make_probes, make_times
from fracfem._files.sheets import read_columns
from fracfem._fit.measurements import read_measurements

OUTPUTS = ["total", "probe1", "probe2", "flux:left", "flux:inlet_a"]
T, TOTAL = [0.5, 2, 4], [7.25, 5, 3]
SECONDS = np.array([1, 2, 3], "timedelta64[s]").astype("timedelta64[ns]")


def saved(folder, text):
    (folder / "a.csv").write_text(text)
    return folder / "a.csv"


def filled(header, row):
    return header + "\n" + "".join(row.format(*r, i) + "\n" for i, r in enumerate(zip(T, TOTAL), 1))


def assert_clean(data, ignored=()):
    assert (data.names, data.times.tolist(), data.values[:, 0].tolist()) == (["total"], T, TOTAL)
    assert [c["name"] for c in data.columns if c["used_as"] is None] == list(ignored)


@pytest.mark.parametrize(
    ("header", "row", "units"),
    [
        ("t (min),total (mg)", "{0},{1}", ["min", "mg"]),
        ("t [s]  total [mol m-3]", "{0} {1}", ["s", "mol m-3"]),
        ("Time/s;Total/mg", "{0};{1}", ["s", "mg"]),
        ("total_mg,time_s", "{1},{0}", ["mg", "s"]),
        ("time,total\nmin,mg", "{0},{1}", ["min", "mg"]),
        ("time,total\nd,t", "{0},{1}", ["d", "t"]),
        ("t,total\n(h),1", "{0},{1}", ["h", "1"]),
        ("t,total\nh,", "{0},{1}", ["h", None]),
        ("# run 3\n# t,total", "{0},{1}", [None, None]),
        ("# t total", "{0},{1}", [None, None]),
        ("# t, total", "{0} {1}", [None, None]),
        ("A title\n#t\ttotal\n#s\tg", "{0}\t{1}", ["s", "g"]),
        ("T,total\n# a,note", "{0},{1}", [None, None]),
    ],
)
def test_headers_and_their_units(folder, header, row, units):
    data = read_measurements(saved(folder, filled(header, row)), OUTPUTS)
    assert_clean(data)
    assert [column["unit"] for column in data.columns] == units


@pytest.mark.parametrize(
    ("header", "row", "ignored"),
    [
        (",t,total", "{2},{0},{1}", ["index"]),
        (",total", "{0},{1}", []),
        ('"","t","total"', '"{2}",{0},{1}', ["index"]),
        ('"t" "total"', '"{2}" {0} {1}', ["index"]),
        ("Unnamed: 0,t,total", "{2},{0},{1}", ["Unnamed: 0"]),
        ("sample,t,total", "A{2},{0},{1}", ["sample"]),
        ("t,total,note", '{0},{1},"ok; 2 3"', ["note"]),
        ("t,total", "{0},{1},refilled", ["column 3"]),
        ("T (K),t,total,pH", "300,{0},{1},7", ["T (K)", "pH"]),
        ("Time,t,total", "2024-03-01 08:0{2},{0},{1}", ["Time"]),
        ("t,total,probe1,sigma:probe2", "{0},{1},,1", ["probe1", "sigma:probe2"]),
    ],
)
def test_other_columns_are_ignored_and_named(folder, header, row, ignored):
    assert_clean(read_measurements(saved(folder, filled(header, row)), OUTPUTS), ignored)


@pytest.mark.parametrize(
    "name",
    ["totl", "probe3", "Probe 3 (K)", "prob1", "sigam:total", "sigma", "flux:lfet", "flux (left)",
     "left", "total_sd", "total (sd)", "total/area", "mean total", "wieght", "weight (g)", ""],
)  # fmt: skip
def test_a_slip_is_refused_until_it_is_mapped_or_ignored(folder, name):
    path = saved(folder, filled(f"t,total,{name}", "{0},{1},2"))
    with pytest.raises(ff.InputError, match="--column|no such probe"):
        read_measurements(path, OUTPUTS)
    name = name or "column 3"
    assert_clean(read_measurements(path, OUTPUTS, {name: None}), [name])
    assert read_measurements(path, OUTPUTS, {name: "probe2"}).outputs == [0, 2]


@pytest.mark.parametrize(
    ("text", "mapping", "cause"),
    [
        ("t,total\n2024-03-01 08:00:30,0.5\n", None, "line 2.*elapsed"),
        ("t total\n2024-03-01 08:00:30 0.5\n", None, "line 2.*elapsed"),
        ("Date;total\n1.3.2024;0,5\n", None, "line 2.*elapsed"),
        ("time,total\nMar 1 2024,0.5\n", None, "line 2.*elapsed"),
        ("time,total\n08:00,0.5\n", None, "line 2.*elapsed"),
        ("t,total\n1,2\n2,<0.1\n", None, "line 3.*plain number"),
        ("t,total\n1,2\nmean,2\n", None, "line 3.*'mean'"),
        ("t,total,note\n1,0,5\n", None, "line 2.*semicolons"),
        (",total\n0,5\n1,6\n", None, "times is missing"),
        ("Day,total\n1,5\n", None, "Day=t"),
        ("t,total,t,total\n1,2,3,4\n", None, "different times"),
        ("t,total (g),sigma:total (%)\n1,2,3\n", None, "units"),
        ("t,total,total,total,sigma:total,sigma:total\n1,2,3,4,1,1\n", None, "one for each"),
        ("t,mass\n1,2\n", None, "mass=total"),
        ("t,mass\n1,2\n", {"mas": "total"}, "did you mean 'mass'"),
        ("t,mass\n1,2\n", {"mass": "totl"}, "did you mean 'total'"),
    ],
)
def test_bad_data_name_the_cause(folder, text, mapping, cause):
    with pytest.raises(ff.InputError, match=f"a.csv: .*{cause}"):
        read_measurements(saved(folder, text), OUTPUTS, mapping)


def test_replicates_are_stacked_with_their_own_sigmas(folder):
    path = saved(folder, "t,total,sigma:total,total,sigma:total\n1,10,2,11,4\n2,20,2,,\n")
    for source in (path, pd.read_csv(path)):
        data = read_measurements(source, OUTPUTS)
        assert data.times.tolist() == [1, 2, 1]
        assert np.c_[data.values, data.weights].tolist() == [[10, 0.5], [20, 0.5], [11, 0.25]]


def test_any_names_may_be_outputs():
    given = {"t": T, "Released (%)": TOTAL, "total:core": T, "flux:inlet_a": T}
    data = read_measurements(given, [*OUTPUTS, "total:core", "released"])
    assert data.outputs == [6, 5, 4]
    assert [column["unit"] for column in data.columns] == [None, "%", None, None]


@settings(max_examples=60)
@given(
    st.permutations(["t", "total", "note", "pH"]),
    st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3),
    st.sampled_from(",;\t "),
    st.sampled_from(["", "# ", "A title\n"]),
    st.sampled_from(["", " (s)", " [s]", "/s", "_s"]),
)
def test_columns_in_any_order_and_dialect(tmp_path_factory, order, total, mark, top, unit):
    cells = {"t": T, "total": total, "note": ["ok", "new", "ok"], "pH": [7, 7, 8]}
    header = mark.join(name + unit if name == "t" else name for name in order)
    rows = [mark.join(str(cells[name][i]) for name in order) for i in range(3)]
    path = saved(tmp_path_factory.getbasetemp(), "\n".join([top + header, *rows]))
    data = read_measurements(path, OUTPUTS)
    assert (data.times.tolist(), data.values[:, 0].tolist()) == (T, total)


@settings(max_examples=150)
@given(st.lists(st.sampled_from(["t", "total", "1", "2.5", "s", "(", "1:00", *'#,,; "\n\n'])))
def test_fuzzed_files_are_read_or_refused(tmp_path_factory, parts):
    path = saved(tmp_path_factory.getbasetemp(), "".join(parts))
    for read in (lambda: read_measurements(path, OUTPUTS).times, lambda: read_columns(path)):
        try:
            assert np.isfinite(read()).all()
        except ff.InputError as error:
            assert str(error).startswith("a.csv: ")


@pytest.mark.parametrize(
    ("header", "row", "named"),
    [
        ("Rate (m3/d),Time (d)", "{1},{0}", {}),
        ("Rate,Pumping time", "{1},{0}", {}),
        ("Menge;Dauer\nl/s;h", "{1};{0}", {}),
        ("# rate time_s", "{1} {0}", {}),
        ("day,T (K)", "{0},{1}", {}),
        ("# over time", "{0},{1}", {}),
        ("# in days", "{0} {1}", {}),
        ("step,T", "{0},{1}", {}),
        ("x,age (yr)", "{0},{1}", {}),
        (",t,q,note", "{2},{0},{1},ok", {}),
        (",q", "{0},{1}", {}),
        ("head,Rate (l/s),time", "1,{1},{0}", {"column": "rate"}),
        ("a,b,c", "1,{1},{0}", {"column": "b", "time": "c"}),
    ],
)
def test_tables_are_read_by_their_header(folder, header, row, named):
    assert np.array_equal(read_columns(saved(folder, filled(header, row)), **named), [T, TOTAL])


def test_tables_tell_or_ask_which_columns(folder, caplog):
    path = saved(folder, filled("head,q (l/s),t", "1,{1},{0}"))
    with pytest.raises(ff.InputError, match='3 columns.*column = "head"'):
        read_columns(path)
    with caplog.at_level(logging.INFO, "fracfem.tables"):
        read_columns(path, "q")
    assert "t is the time and q (l/s) the value; ignored: head" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [("t,q,head\n0,4 kg,1\n1,5 kg,2\n", "3 columns"), ("0 min,4,1\n1 min,5,2\n", "'0 min'")],
)
def test_a_table_never_falls_back_on_the_next_column(folder, text, cause):
    with pytest.raises(ff.InputError, match=cause):
        read_columns(saved(folder, text))


def test_a_table_that_starts_late_is_needed_from_zero():
    boundary = {"left": ff.Neumann("q(t)"), **SEALED}
    problem = strip(alpha=1, boundary=boundary, tables={"q": ([1, 10], [1, 3])})
    with pytest.raises(ff.InputError, match="needed from t = 0, but its rows start at 1"):
        ff.solve(problem, [5], h=0.5)


def workbook(folder, *sheets, edit=lambda xml: xml):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for i, rows in enumerate(sheets):
        sheet = book.create_sheet(f"run{i}")
        for row in rows:
            sheet.append(row)
    book.save(packed)
    with zipfile.ZipFile(packed) as old, zipfile.ZipFile(folder / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)), zipfile.ZIP_DEFLATED)
    return folder / "a.xlsx"


def caching(value):
    return lambda xml: xml.replace(b"<v />", b"<v/>").replace(b"<v/>", b"<v>%d</v>" % value)


def test_a_workbook_gives_saved_values_and_never_calculates(folder):
    rows = [["Run 3"], [], ["Time", "total", "note"], ["h", "mg"], [0.5, 7.25], [2, "=1+1", "ok"]]
    path = workbook(folder, [["Notes"]], [*rows, [4, 3]], edit=caching(5))
    assert_clean(read_measurements(path, OUTPUTS), ["note"])
    assert np.array_equal(read_columns(path), [T, TOTAL])
    for edit in (lambda xml: xml, caching(0)):
        with pytest.raises(ff.InputError, match="line 6: a formula has no saved value"):
            read_measurements(workbook(folder, rows, edit=edit), OUTPUTS)


@pytest.mark.parametrize(
    "when", [datetime.datetime(2024, 3, 1), datetime.time(8), datetime.timedelta(days=2)]
)
def test_dates_in_a_workbook_are_refused(folder, when):
    with pytest.raises(ff.InputError, match="line 2.*elapsed"):
        read_measurements(workbook(folder, [["t", "total"], [when, 1]]), OUTPUTS)


def test_other_workbooks_name_the_fix(folder, monkeypatch):
    with pytest.raises(ff.InputError, match=r"several sheets \(run0, run1\)"):
        read_columns(workbook(folder, [[0, 1]], [[0, 2]]))
    (folder / "a.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(20))
    with zipfile.ZipFile(folder / "a.ods", "w") as archive:
        archive.writestr("content.xml", "")
    for kind in ("xls", "ods"):
        with pytest.raises(ff.InputError, match=rf"is an .*\.{kind}.*save it as .xlsx"):
            read_columns(folder / f"a.{kind}")
    for name in ("FRACFEM_MAX_WORKBOOK_CELLS", "FRACFEM_MAX_WORKBOOK_BYTES"):
        monkeypatch.setenv(name, "3")
        with pytest.raises(ff.InputError, match=name):
            read_columns(workbook(folder, [[0, 1], [1, 2]]))


@settings(max_examples=12)
@given(st.lists(st.tuples(*[st.integers(-(10**9), 10**9)] * 2), min_size=1), st.floats(0, 1))
def test_workbooks_are_read_exactly_or_refused_if_damaged(tmp_path_factory, rows, place):
    rows = np.array(rows) / 8
    path = workbook(tmp_path_factory.getbasetemp(), [["t", "q"], *rows.tolist()])
    assert np.array_equal(read_columns(path), rows.T)
    data = path.read_bytes()
    path.write_bytes(data[: 4 + int(place * (len(data) - 30))])
    with pytest.raises(ff.InputError, match="damaged"):
        read_columns(path)


class Frame:
    columns = ("t", "total")

    def __getitem__(self, name):
        return {"t": T, "total": TOTAL}[name]


FRAME = pd.DataFrame({"t": T, "total": TOTAL})
GAP = {"t": [*T, 9], "total": np.ma.array([*TOTAL, 99], mask=[0, 0, 0, 1])}


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.set_index("t"),
        FRAME.set_index("t")["total"],
        pd.DataFrame({"total": TOTAL}, index=T),
        FRAME.to_records(index=False),
        Frame(),
        {"t": array.array("d", T), "total": FRAME["total"]},
        GAP,
        {"t": np.ma.array([*T, 9], mask=[0, 0, 0, 1]), "total": [*TOTAL, 99]},
    ],
    ids=range(10),
)
def test_frames_are_data_and_tables(data):
    assert_clean(read_measurements(data, OUTPUTS))
    table = make_table("q", data)
    assert (table.times.tolist(), table.values.tolist()) == (T, TOTAL)


def test_gaps_and_row_labels_in_frames():
    frame = pd.DataFrame({"t": [*T, 9], "total": pd.array([*TOTAL, None], "Float64")})
    assert_clean(read_measurements(frame.set_axis([3, 8, 9, 20]), OUTPUTS), ["index"])
    assert make_table("q", tuple(GAP.values())).values.tolist() == TOTAL
    with pytest.raises(ff.InputError, match="times is missing"):
        read_measurements(FRAME[["total"]], OUTPUTS)
    with pytest.raises(ff.InputError, match="a value for each time"):
        make_table("q", {"t": T, "q": [1, 2]})
    with pytest.raises(ff.InputError, match="another order"):
        read_measurements({"t": FRAME["t"], "total": FRAME["total"].sort_values()}, OUTPUTS)


def test_times_and_probes_may_be_any_array():
    for times in (FRAME["t"], FRAME["t"].convert_dtypes(), pd.Index(T), array.array("d", T)):
        assert make_times(times).tolist() == T
    for probes in (FRAME, FRAME.to_records(index=False), [row for _, row in FRAME.iterrows()]):
        assert make_probes(probes, 2).T.tolist() == [T, TOTAL]
    with pytest.raises(ff.InputError, match="masked"):
        make_times(GAP["total"])


@pytest.mark.parametrize(
    ("times", "fix"),
    [
        (SECONDS, "duration.*divide"),
        (pd.Series(SECONDS), "duration.*divide"),
        ([datetime.timedelta(i) for i in range(3)], "duration.*divide"),
        (np.datetime64("2024-03-01") + SECONDS, "elapsed"),
        (pd.date_range("2024-03-01", periods=3, tz="UTC"), "elapsed"),
    ],
    ids=range(5),
)
def test_durations_and_dates_are_never_numbers(times, fix):
    first = next(iter(times))
    for use in (
        lambda: make_times(times),
        lambda: make_times(first),
        lambda: make_times({"from": 0, "to": first, "count": 2}),
        lambda: make_table("q", (times, TOTAL)),
        lambda: make_table("q", pd.Series(TOTAL, times)),
        lambda: read_measurements({"t": times, "total": TOTAL}, OUTPUTS),
        lambda: read_measurements(pd.DataFrame({"total": TOTAL}, times), OUTPUTS),
        lambda: strip(alpha=1, parameters={"lag": first}),
        lambda: strip(alpha=1, initial=first),
    ):
        with pytest.raises(ff.InputError, match=fix):
            use()


def test_the_command_fits_mapped_replicates_and_says_so(folder, monkeypatch):
    """The inflow k q through a side of length 1 gives the total 2 k t; the means are 6 t."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # pytest keeps its Ctrl-C
    (folder / "q.csv").write_text("Rate (l/d),Time (d)\n2,0\n2,5\n")
    (folder / "p.toml").write_text("""
        domain = { shape = "rectangle", min = [0, 0], max = [1, 1] }
        mesh = { h = 0.5 }
        equation = { alpha = 1 }
        boundary = { left = { flux = "k * q(t)" }, default = { flux = 0 } }
        parameters = { k = 1 }
        tables = { q = "q.csv" }
    """)
    data = saved(folder, "Day,Jar A (l),Jar B (l),note\n1,5.5,6.5,\n2,11,13,ok\n")
    mapping = ["--column", "Day=t", "--column", "Jar A=total", "--column", "Jar B (l)=total"]
    arguments = ["fit", folder / "p.toml", data, "--vary", "k", *mapping]
    done = CliRunner().invoke(app, list(map(str, arguments)))
    assert done.exit_code == 0, done.output
    assert "Day as t, Jar A (l) as total" in done.output and "ignored: note" in done.output
    assert "q.csv: Time (d) is the time" in done.output
    result = json.loads(CliRunner().invoke(app, [*map(str, arguments), "--json"]).stdout)
    assert result["parameters"]["k"] == pytest.approx(3, rel=1e-6)
    assert result["residuals"]["total"] == pytest.approx([-0.5, -1, 0.5, 1], abs=1e-5)
    assert result["columns"][1] == {"name": "Jar A (l)", "unit": "l", "used_as": "total"}
