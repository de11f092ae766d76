"""CSV files as people save them."""

import codecs

import mbcontrol as mb
from mbcontrol.cases.data import Files, read_curves
from mbcontrol.cases.report import Report
from mbcontrol.cases.sensors import read_readings, read_sensors
from mbcontrol.cases.tables import Table
from mbcontrol.cases.values import formula
from mpi4py import MPI
import numpy as np
import pytest

PLAIN = "t,Düse\n0,1.5\n0.5,-2\n2,1250.25\n"
GERMAN = "t;Düse\n0;1,5\n0,5;-2\n2;1250,25\n"
ORIGIN = np.zeros((3, 1))


@pytest.fixture
def read(tmp_path):
    def read(reader, data, entries):
        (tmp_path / "a.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        report = Report(tmp_path / "case.toml")
        found = reader(Table(entries, "key", report), Files(tmp_path, MPI.COMM_WORLD))
        report.raise_if_any()
        return found

    return read


@pytest.fixture
def curve(read):
    return lambda data, **keys: read(read_curves, data, {"c": {"file": "a.csv", **keys}})["c"]


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("keys", [{}, {"column": "Düse"}], ids=["only", "named"])
@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        GERMAN,
        GERMAN.replace(";", "\t"),
        PLAIN.replace(",", " ; "),
        codecs.BOM_UTF8 + PLAIN.encode(),
        GERMAN.encode("utf-16"),
        GERMAN.encode("utf-16-be"),
        GERMAN.encode("cp1252"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        "Run 3, oven 2; north\nRate;10\n\n" + GERMAN,
        "sep=;\n" + GERMAN.replace("\n", ";;\n;;;\n"),
        '"t","Düse"\n"0","1,5"\n"0,5","−2"\n"2","1.250,25"',
        "# t,Düse\n0.0e+00,1.5\n# a note\n5.000e-01,-2\n2,1 250.25\n",
        "Zeit [s];Düse (°C)\n0;1,5\n0,5;-2\n2;1250,250\n",
        "t,Düse\ns,K\n0,1.5\n0.5,-2\n2,1250.25\n",
        "t,Düse,Remarks\n0,1.5,\n0.5,-2,door 2 open\n2,1250.25,\n",
        ",Düse,Time\n0,1.5,0\n1,-2,0.5\n2,1250.25,2\n",
    ],
)
def test_every_spelling_gives_the_same_curve(curve, data, keys):
    found = curve(data, **keys)
    assert (found.times.tolist(), found.values.tolist()) == ([0, 0.5, 2], [1.5, -2, 1250.25])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keys", [{}, {"column": "power"}, {"time": "time"}], ids=str)
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "heading",
    [
        "power,time\nkW,s",
        "power,Time\n[kW],[s]",
        "Oven,north\npower,time\n°C,Sek.",
        "power,time\n# kW,s",
        "# power,time\nkW,min",
        "# power,time\n# kW,s",
        "# power\n# power,time",
        "power,time\n# heater,clock",
        "power,time\n# a note\nkW,s",
        "# time,power\npower,time",
        "power,time\n# time,power",
        "Oven,north\n# power,time",
        "Time,12:00\n# power,time",
        "# time,power\n# power,time\n# a,b",
        "oven,power\npower,time",
        'power,time\n# 1,"open\n# 2,3,4,5\n# 1;2;3;4;5;6;7;8\n# ',
    ],
)
def test_units_and_comments_are_not_the_header(curve, heading, separator, keys):
    found = curve(f"{heading}\n0,0\n# 9,0.5\n5,1\n".replace(",", separator), **keys)
    assert (found.times.tolist(), found.values.tolist()) == ([0, 1], [0, 5])


@pytest.mark.parametrize("units", ["W/m2,s", "t,h", "kW,s\nmean,sample"])
def test_units_that_look_like_something_else(curve, units):
    assert curve(f"power,time\n{units}\n0,0\n5,1\n").values.tolist() == [0, 5]


def test_a_header_that_may_be_units_is_warned_about(curve):
    with pytest.warns(UserWarning, match="line 2 is read as the header, and line 1 as a title"):
        assert curve("Mode,time\nZeit,y\n0,0\n1,5\n").values.tolist() == [0, 5]


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        ("t;y\n0;1,000\n", "line 2, column 'y': '1,000' may be 1 or 1000"),
        ('t,y\n0.5,"1,000"\n', "line 2, column 'y': '1,000' may be 1 or 1000"),
        ("t;y\n0,5;1.000\n", "line 2, column 'y': '1.000' may be 1 or 1000"),
        ("t;y\n0,5;1\n1;2.5\n", "line 3, .* no decimal comma, but '0,5' in line 2"),
        ("t,y\n0,1\n0,5,2\n", "line 3: there are 3 cells, .* decimal comma"),
        ("t,y,\n0,1,\n1,2,5\n", "line 3: there are 3 cells"),
        ("t,t,y\n0,0,1\n", "line 1: the columns 1 and 2 are all called 't'"),
        ("t,y,y\n0,0,1\n", "line 1: the key 'column' must say"),
        ("n,Zeit,T\n1,0,1\n", "line 1: the key 'time' must say"),
        ("t,y\n0,1\n\n2,1\n1,1\n", "line 5, column 't': .* increase, but 1 follows 2 in line 4"),
        ("t,y\n0,1\n0,2\n", "line 3, column 't': the times must increase"),
        ("t,y\n0,\n1,2\n", "line 2, column 'y': the cell is empty"),
        ("t,y\n0,1\n1,NaN\n", "line 3, column 'y': 'NaN' is not a number"),
        ("t,y\nO,1\n1,1\n", "line 2, column 't': 'O' is not a number"),
        ("t,y\n0,1e999\n", "line 2, column 'y': '1e999' is too large"),
        ("t,y\n0,1\n1,2\nTotal,3\n", "line 4, column 't': 'Total' is not a number"),
        ('t,y\n0,1\n1,"2\n2,3\n', "line 3: a quotation mark is never closed"),
        ("0,1\n1,2\n", "line 1: the file needs a header"),
        ("t\n0\n1\n", "line 1: a column of values is missing"),
        ("t,y\n", "line 1: there are no rows"),
        (";;\n", "is empty"),
        (b"PK\x03\x04\x00\x00", "is not a text file"),
    ],
)
def test_doubts_name_the_file_the_line_and_the_cause(curve, data, fault):
    with pytest.raises(mb.InputError, match=f"key.c: .*a.csv,? {fault}"):
        curve(data)


@pytest.mark.parametrize(("decimal", "value"), [(",", 1), (".", 1000)])
def test_a_stated_decimal_mark_settles_the_doubt(curve, decimal, value):
    assert curve("t;y\n0;1,000\n", decimal=decimal).values == [value]


def test_a_curve_is_linear_and_ends_with_its_times(curve):
    strict, held = {"c": curve(PLAIN)}, {"c": curve(PLAIN, outside="hold")}
    assert formula("2 * c(t)", strict)(ORIGIN, 0.25) == [-0.5]
    assert formula("c(t)", strict)(ORIGIN, 2 + 1e-15) == [1250.25]
    assert formula("where(t < 2, c(t), 7)", strict)(ORIGIN, 3.0) == [7]
    assert formula("c(t) + c(-t)", held)(ORIGIN, 3.0) == [1251.75]
    with pytest.raises(mb.InputError, match=r"a.csv covers 0 to 2, but is needed at 3"):
        formula("c(t) > 0", strict)(ORIGIN, 3.0)


@pytest.mark.parametrize(
    ("data", "names"),
    [
        ("x,y\n0.5,1\n2,3\n", ["s1", "s2"]),
        ("Positions\nY [m];Fühler;X [m]\n1;a;0,5\n3;b;2\n", ["a", "b"]),
        ("id,x,y,note\n7,0.5,1,\n9,2,3,loose\n", ["7", "9"]),
        ("name,x,y\na,0.5,1\n# c,4,5\n  # d,6,7\nb,2,3\n", ["a", "b"]),
        ("# name,x,y,z\nname,x,y\n,[m],[m]\na,0.5,1\nb,2,3\n", ["a", "b"]),
        ("# x;y\n0,5;1\n# 4.5;5\n2;3\n", ["s1", "s2"]),
        ('name,x,y\n#1,0.5,1\n"# a note, quoted"\n#2,2,3\n', ["#1", "#2"]),
        ('name,x,y,note\na,0.5,1,"see\n# 3"\nb,2,3\n', ["a", "b"]),
    ],
)
def test_sensors_are_found_by_their_columns(read, data, names):
    found = read(read_sensors, data, {"sensors": "a.csv"})
    assert found == dict(zip(names, [[0.5, 1], [2, 3]], strict=True))


@pytest.mark.parametrize("data", ['name,x\n"# a",1\n', "x,name\n1,# a\n"])
def test_a_sensor_that_may_be_a_comment_is_warned_about(read, data):
    with pytest.warns(UserWarning, match="line 2, column 'name': '# a' is a sensor"):
        assert read(read_sensors, data, {"sensors": "a.csv"}) == {"# a": [1]}


def test_sensors_need_distinct_names(read):
    with pytest.raises(mb.InputError, match="line 3, column 'name': 'a' is in line 2 too"):
        read(read_sensors, "name,x\na,0\na,1\n", {"sensors": "a.csv"})


@pytest.mark.parametrize(
    ("data", "keys", "timed"),
    [
        ("2,1\n20,10\n", {}, False),
        ("name,x,T\n2,0,20\n3,0,30\n1,0,10\n", {"column": "T"}, False),
        ("t,2,1\n0,0,0\n2,40,20\n", {}, True),
        ("# 1,2\n2,1\n# 7,7\n20,10\n", {}, False),
        ("name,T\n,[K]\n2,20\n# 1,99\n1,10\n", {"column": "T"}, False),
        ("# t,1,2\nt,2,1\ns,K,K\n0,0,0\n# 1,9,9\n2,40,20\n", {}, True),
        ("# t,2,1\n0,1,2\n2,39,18\n", {}, True),
    ],
)
def test_readings_are_matched_by_name(read, data, keys, timed):
    def reader(table, files):
        return read_readings(table, files, {"1": [0], "2": [1]}, components="", timed=timed)

    found = read(reader, data, {"readings": {"file": "a.csv", **keys}})
    assert {name: field(ORIGIN, 1.0).item() for name, field in found.items()} == {"1": 10, "2": 20}
