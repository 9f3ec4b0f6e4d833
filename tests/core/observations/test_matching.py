"""Which column observes which variable, in what terms, and how many are held."""

import pytest

from helpers.archives import (
    pair,
    save_pair,
)
from helpers.observation_files import archive, csv, read, refusal, tuned, write
from resmooth import InputError
from resmooth.observations import sample

AT = "2020-01-02,-10,100,1000"


@pytest.fixture
def two():
    data = pair(4, (3, 3, 4))
    depth = {"depth": ("depth", [10, 20, 1000], {"units": "m"})}
    save_pair(
        *(
            one.rename(temp="thetao")
            .assign(so=one.temp.assign_attrs(units="psu"))
            .assign_coords(depth)
            for one in data
        )
    )


@pytest.mark.parametrize(
    ("header", "names", "expected"),
    [
        ("so,thetao", "", [[2], [1]]),
        ("PSAL,TEMP", "", [[2], [1]]),
        ("temp,thetao", "", [[2], []]),
        ("a,b", "#so=a,thetao=b", [[2], [1]]),
        ("a,b", "#so=b", [[], [2]]),
        ("psal,temp", "#temp", [[2], []]),
        ("a,b", "", [[], []]),
    ],
)
def test_names(two, header, names, expected):
    path = csv(f"time,lat,lon,depth,{header}", f"{AT},1,2") + names
    assert [read(path, name=name).values.tolist() for name in ("thetao", "so")] == expected


def test_names_by_position_and_names_that_fail(two):
    csv("time,lat,lon,depth,a,b,temp,potm", f"{AT},1,2,3,4")
    assert read(
        "obs.csv#b,a", options={"analysis": "an.nc#thetao,so"}, name="so"
    ).values.tolist() == [1]
    assert "nothing tells" in refusal("obs.csv#a") and "variable first" in refusal("obs.csv#a=so")
    with pytest.raises(InputError, match=r"no column holds so=c \(there are time, lat"):
        tuned("obs.csv#so=c")
    assert "could be" in refusal(csv("time,lat,lon,depth,potm,ptemp", f"{AT},1,2"))


def profile(**columns):
    at = {
        "time": ("n", [1.0, 1], {"units": "days since 2020-01-01"}),
        "lat": ("n", [-10.0] * 2),
        "lon": ("n", [100.0] * 2),
        "pres": ("n", [1000.0, 5], {"units": "dbar"}),
    }
    return write(
        at
        | {name: ("n", [value] * 2, {"standard_name": cf}) for name, (value, cf) in columns.items()}
    )


IN_SITU, PRACTICAL = (10.0, "sea_water_temperature"), (35.0, "sea_water_practical_salinity")


@pytest.mark.parametrize(
    ("holds", "units", "expected"),
    [
        ("sea_water_temperature", "degC", 10),
        ("sea_water_potential_temperature", "degC", 9.879),
        ("sea_water_conservative_temperature", "degC", 9.873),
        ("sea_water_absolute_salinity", "g kg-1", 35.17),
    ],
)
def test_temperatures_and_salinities_are_converted(holds, units, expected):
    archive("field", units=units, standard_name=holds)
    assert read(profile(A=IN_SITU, B=PRACTICAL)).values[0] == pytest.approx(expected, abs=0.004)


def test_in_situ_temperature_without_salinity():
    archive("thetao", standard_name="sea_water_potential_temperature")
    found = read(profile(TEMP=IN_SITU))
    assert found.values == pytest.approx([10], abs=1e-3) and "no salinity" in next(
        iter(found.dropped)
    )
    assert read("obs.nc", salinity=35).values[0] == pytest.approx(9.879, abs=0.002)


def test_too_many_are_thinned_evenly(monkeypatch):
    monkeypatch.setattr(sample, "MOST_HELD", 300)
    archive()
    csv(
        "time,lat,lon,depth,value", *[f"2020-01-02,-10,100,{depth},15" for depth in (10, 20)] * 1000
    )
    figures = tuned("obs.csv").variables["temp"]
    assert 240 <= figures["observations"] == 2000 - figures["skipped"]["thinned out"] <= 300
    assert abs(figures["levels"][0]["observations"] - figures["levels"][1]["observations"]) < 10
