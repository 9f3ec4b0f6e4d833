"""CSV as people save it, with flags and departures."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from helpers.archives import (
    in_process,
    pair,
    save_pair,
)
from helpers.observation_files import csv, read, tuned
from resmooth import InputError
from resmooth.observations.readers import csv_table


@pytest.fixture(autouse=True)
def ocean():
    save_pair(*pair(30, (2, 5, 6)))


PLAIN = (
    "time,lat,lon,depth,value\n2020-01-02 13:00,-7.5,101.25,10,15.5\n2020-01-13 "
    "00:00,-5,105,5,1014.25\n"
)
SAVED_AS = [
    PLAIN.encode("utf-8-sig"),
    PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    PLAIN.replace(",", ";").replace(".", ",").replace("1014", "1.014").encode(),
    ("Température, time series\n\n" + PLAIN + ",,,,\n").encode("cp1252"),
    ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
    PLAIN.replace("value\n", "value\nUTC,degrees_north,degrees_east,m,degC\n").encode(),
    PLAIN.replace(
        "time,lat,lon,depth,value", '"Date", "Latitude (°N)","LON",Depth [m],Temp'
    ).encode(),
    PLAIN.replace("2020-01-02", "02/01/2020").replace("2020-01-13", "13/01/2020").encode(),
    PLAIN.replace("2020-01-02 13:00", "1/2/20 1:00 PM")
    .replace("2020-01-13 00:00", "1/13/20 12:00 AM")
    .encode(),
    PLAIN.replace("2020-01-02", "2-Jan-2020")
    .replace("2020-01-13 00:00", '"January 13, 2020"')
    .encode(),
    PLAIN.replace("2020-01-02 13:00", "2020-01-02T15:00:00+02:00")
    .replace("2020-01-13 00:00", "20200113")
    .encode(),
    PLAIN.replace("time", "date time").replace(",", "  ").encode(),
    PLAIN.replace("-7.5", "7.5 S")
    .replace(",-5", ",\u22125")
    .replace("105", "-255")
    .replace("1014.25", '"1,014.25"')
    .encode(),
    PLAIN.replace("2020-01-02 13:00", "43832.541667").replace("2020-01-13 00:00", "43843").encode(),
    PLAIN.replace("2020-01-13 00:00", "43843").encode(),
    PLAIN.replace("time", "date,time")
    .replace("2020-01-02 13:00", "43832,0.5417")
    .replace("2020-01-13 00:00", "43843,0")
    .encode(),
    PLAIN.replace("time", "time (hours since 2020-01-01)")
    .replace("2020-01-02 13:00", "37")
    .replace("2020-01-13 00:00", "288")
    .encode(),
    gzip.compress(PLAIN.encode(), mtime=0),
]


@pytest.mark.parametrize("saved", SAVED_AS, ids=range(len(SAVED_AS)))
def test_csv_as_saved(saved):
    Path("obs.csv").write_bytes(saved)
    found = read("obs.csv")
    assert (found.values.tolist(), found.steps.tolist()) == ([15.5, 1014.25], [2, 12])
    assert found.fractions.tolist() == [[0.5, 1, 0.5], [0, 2, 2]]


@pytest.mark.parametrize(
    ("text", "phrases"),
    [
        (
            PLAIN.replace("2020-01-02", "02/01/2020").replace("2020-01-13", "03/01/2020"),
            ["line 2", "--date-order"],
        ),
        ("time;lat;lon;depth;value\n2020-01-02;-5;105;5;1,234", ["line 2", "'1,234'", "--decimal"]),
        (PLAIN.replace("15.5", "15,5"), ["line 2", "6 values"]),
        (PLAIN.replace("15.5", "warm"), ["line 2", "'warm' is not a number"]),
        (PLAIN.replace("2020-01-13 00:00", "438"), ["line 3", "not a date"]),
        ("juld,lat,lon,depth,value\n25568,-5,105,5,1", ["line 2", "days since"]),
        (
            "time,lat,lon,depth,value,qc\n2020-01-02,-5,105,5,1,0\n2020-01-02,-5,105,5,1,1",
            ["good_flags"],
        ),
        (PLAIN.replace("depth", "other"), ["along 'depth'"]),
        (PLAIN.replace("value", "salt"), ["no column holds temp"]),
        (PLAIN.replace("2020", "1999"), ["2 outside the period"]),
        ("1,2,3\n4,5,6", ["no header"]),
    ],
)
def test_csv_that_is_ambiguous_or_wrong(text, phrases):
    Path("obs.csv").write_text(text)
    with pytest.raises(InputError, match=r"^obs\.csv") as raised:
        tuned("obs.csv")
    assert all(phrase in str(raised.value) for phrase in phrases)


def test_spellings_are_judged_over_the_whole_file(monkeypatch):
    monkeypatch.setattr(csv_table, "_CELLS_AT_A_TIME", 10)
    rows = ["01/02/2020;-5;105;5;1,234"] * 7 + ["01/13/2020;-5;105;5;1,5"]
    found = read(csv("time;lat;lon;depth;value", *rows))
    assert found.values.tolist() == [1.234] * 7 + [1.5] and found.steps.tolist() == [1] * 7 + [12]
    assert found.parts == 3


def test_each_drop_has_its_own_reason():
    rows = [
        ",-5,105,5,1,1",
        *(
            f"2020-01-02,{rest}"
            for rest in (
                ",105,5,1,1",
                "-5,-999,5,1,1",
                "-5,105,-999,1,1",
                "-5,105,5,,1",
                "-5,105,5,1,4",
                "-5,105,5,1,bad",
                "40,105,5,1,1",
                "-5,105,5,7,good",
            )
        ),
    ]
    found = read(csv("time,lat,lon,depth,temp,temp_qc", *rows))
    assert found.values.tolist() == [7]
    assert found.dropped == {
        "missing time": 1,
        "missing position": 3,
        "missing": 1,
        "flagged as bad": 2,
        "outside the grid": 1,
    }
    assert len(read("obs.csv", flags="ignore").values) == 3
    assert read("obs.csv", good_flags=4).values.tolist() == [1, 1]


def test_departures_and_use():
    csv(
        "time,lat,lon,depth,value (K),background (degC),analysis,assimilated",
        "2020-01-02,-5,105,5,290.15,15,289.65,yes",
        "2020-01-02,-5,105,5,280.15,15,288,no",
    )
    found = read("obs.csv", "assimilated")
    np.testing.assert_allclose(
        [found.values, found.innovations, found.increments], [[17], [2], [1.5]]
    )
    assert found.dropped == {"withheld": 1} and read("obs.csv").values == pytest.approx([7])


def test_a_folder_and_the_command_lines_keys():
    Path("obs/2020").mkdir(parents=True)
    Path("obs/2020/a.csv").write_text(PLAIN.replace("1014", "14"))
    Path("obs/2020/quiet_day.csv").write_text(PLAIN.splitlines()[0])
    Path("obs/2020/notes.txt").write_text("Not data")
    assert len(read("obs").values) == 2
    words = "tune", "--analysis", "an.nc", "--increments", "inc.nc", "--json", "--observations"
    done = in_process(*words, "{path: obs, missing: 15.5}")
    assert json.loads(done.stdout)["variables"]["temp"]["skipped"] == {"missing": 1}
