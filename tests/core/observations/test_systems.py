"""The files that NEMO, JEDI, ROMS and DART leave behind."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from helpers.archives import (
    days,
    save_pair,
)
from helpers.observation_files import archive, read, refusal, tuned, write
from resmooth import InputError
from resmooth.observations.readers import dart


def feedback(name="POTM", flags=(1, 1, 129, 4, 11, 257), path="obs.nc", background=True):
    size, both = len(flags), ("N_OBS", "N_LEVELS")
    values = 10.0 + np.arange(size)[:, None]
    return write(
        {
            "JULD_REFERENCE": ("STRINGJULD", np.array(list("20200101000000"), "S1")),
            "JULD": ("N_OBS", np.ones(size), {"units": "days since JULD_REFERENCE"}),
            "LATITUDE": ("N_OBS", np.full(size, -10.0)),
            "LONGITUDE": ("N_OBS", np.full(size, 100.0)),
            "DEPTH": (both, np.full((size, 1), 15.0), {"units": "metre"}),
            f"{name}_OBS": (both, values),
            f"{name}_LEVEL_QC": (both, np.int32(flags)[:, None]),
        }
        | ({f"{name}_Hx": (both, values - 0.5)} if background else {}),
        path,
    )


def test_nemo_feedback():
    archive("votemper")
    found = read(feedback(), "assimilated")
    assert (found.values.tolist(), found.innovations.tolist()) == ([10, 11], [0.5, 0.5])
    assert found.steps.tolist() == [1, 1] and found.fractions[:, 0].tolist() == [0.5, 0.5]
    assert np.isnan(found.increments).all() and found.dropped == {
        "flagged as bad": 3,
        "withheld": 1,
    }
    assert read("obs.nc#POTM_OBS").values.tolist() == [12]


def test_feedback_that_marks_nothing_as_withheld_is_scored_with_a_warning():
    archive("thetao")
    result = tuned(feedback(flags=(1, 1, 2)))
    assert result.variables["thetao"]["observations"] == 3
    assert any("as withheld" in warning for warning in result.warnings)


def test_sea_level_anomalies_need_their_departures():
    archive("zos", units="m", levels=None)
    found = read(feedback("SLA", (1, 129)), "assimilated")
    assert np.isnan(found.values).all() and found.innovations.tolist() == [0.5]
    increment = xr.load_dataset("inc.nc").zos.values[1, 0, 0]
    assert tuned("obs.nc").variables["zos"]["filter_rmse"] == pytest.approx(abs(0.5 - increment))
    found = read(feedback("SLA", (1, 1), background=False) + "#zos=SLA_OBS", "assimilated")
    assert not found.values.size and "another datum" in next(iter(found.dropped))


@pytest.mark.parametrize("form", ["3", "2", "1", "old sign", "hofx"])
def test_ioda(form):
    archive("thetao", units="K")
    y, ones = np.array([10.0, 11, 12, 13]), np.ones(4)
    sign = -1 if form == "old sign" else 1
    columns = {
        "ObsValue": y,
        "EffectiveQC0": np.int32([0, 1, 12, 0]),
        "hofx0": y - 2,
        "hofx1": y - 0.5,
    }
    columns |= {} if form == "hofx" else {"ombg": 2 * sign * ones, "oman": 0.5 * sign * ones}
    name = "sea_water_temperature" if form in "12" else "waterTemperature"
    variables = {f"{group}/{name}": ("Location", values) for group, values in columns.items()}
    for key, value in {"latitude": -10, "longitude": 100, "depth": 15}.items():
        variables[f"MetaData/{key}"] = ("Location", value * ones)
    if form in "12":
        variables["MetaData/datetime"] = ("Location", np.array(["2020-01-02T12:00:00Z"] * 4))
    else:
        variables["MetaData/dateTime"] = (
            "Location",
            np.full(4, 129600),
            {"units": "seconds since 2020-01-01T00:00:00Z"},
        )
    if form == "1":
        variables = {"@".join(key.split("/")[::-1]): one for key, one in variables.items()}
    found = read(write(variables), "assimilated")
    np.testing.assert_allclose(
        [found.values, found.innovations, found.increments], [[283.15, 286.15], [2, 2], [1.5, 1.5]]
    )
    assert found.steps.tolist() == [1, 1] and found.dropped == {
        "rejected by the filter": 1,
        "withheld": 1,
    }
    assert read(f"obs.nc#{name}").values == pytest.approx([284.15])


def test_roms():
    rng = np.random.default_rng(0)
    dims = {
        "zeta": ("eta_rho", "xi_rho"),
        "temp": ("s_rho", "eta_rho", "xi_rho"),
        "u": ("s_rho", "eta_u", "xi_u"),
    }
    sizes = {"s_rho": 3, "eta_rho": 4, "xi_rho": 5, "eta_u": 4, "xi_u": 4}
    data = xr.Dataset(
        {
            name: (("time", *own), rng.normal(size=(4, *map(sizes.get, own))))
            for name, own in dims.items()
        },
        {"time": days(4)},
    )
    save_pair(data, data / 10)
    columns = {
        "obs_type": [1, 6, 6, 4, 7],
        "obs_value": [1.0, 2, 3, 4, 5],
        "obs_scale": [1.0, 1, 0, 1, 1],
        "obs_Xgrid": [2.5] * 5,
        "obs_Ygrid": [1.0] * 5,
        "obs_depth": [0.0, -40, -40, 3, 3],
        "obs_Zgrid": [0, 1.5, 0, 3, 3],
        "NLmodel_initial": [0.5] * 5,
        "NLmodel_final": [0.75] * 5,
    }
    write(
        {name: ("datum", values) for name, values in columns.items()}
        | {"obs_time": ("datum", np.ones(5), {"units": "days since 2020-01-01"})}
    )
    found = {name: read("obs.nc", "assimilated", name=name) for name in dims}
    assert {name: one.fractions.tolist() for name, one in found.items()} == {
        "zeta": [[1, 2.5]],
        "temp": [[0.5, 1, 2.5]],
        "u": [[2, 1, 1.5]],
    }
    assert (found["temp"].innovations.tolist(), found["temp"].increments.tolist()) == (
        [1.5],
        [0.25],
    )
    with pytest.raises(InputError, match="were all assimilated"):
        tuned("obs.nc")


def sequence(records, day=153037, path="obs_seq.final"):
    """Each record is a flag, a location and a type. Day 153,037 is 2020-01-02."""
    lines = [
        " obs_sequence",
        "obs_type_definitions",
        " 2",
        " 5 RADIOSONDE_TEMPERATURE",
        " 9 GPSRO_REFRACTIVITY",
        " num_copies: 3 num_qc: 2",
        f" num_obs: {len(records)} max_num_obs: 99",
        "NCEP BUFR observation",
        "prior ensemble mean",
        "posterior ensemble mean",
        "NCEP QC index",
        "DART quality control",
        " first: 1 last: 2",
    ]
    for number, (flag, location, kind) in enumerate(records, 1):
        lines += [
            f" OBS {number}",
            "2.8D+02",
            "278.0",
            "-888888.0" if flag == 2 else "279.5",
            "1.0",
            f"{flag}.0",
            "-1 2 -1",
            "obdef",
            "loc3d" if " " in location else "loc1d",
            location,
            "kind",
            str(kind),
            *["gpsroref 1", "0.1 0.2 GPSREF"] * (kind == 9),
            f"43200 {day}",
            "1.0",
        ]
    text = "\n".join(lines).encode()
    Path(path).write_bytes(gzip.compress(text) if path.endswith(".gz") else text)
    return path


def test_dart_on_the_sphere(monkeypatch):
    monkeypatch.setattr(dart, "_BLOCK_BYTES", 300)
    archive("t", units="K", levels=("plev", [1000, 800, 500], {"units": "hPa"}))
    place = f"{np.radians(102.5)} {np.radians(-7.5)}"
    records = [(flag, f"{place} 90000.0 2", 5) for flag in (0, 1, 2, 7)]
    records += [(0, f"{place} 900.0 3", 5), (0, f"{place} 5.0 -1", 5), (0, f"{place} 900.0 3", 9)]
    found = read(sequence(records, path="obs_seq.final.gz"), "assimilated")
    np.testing.assert_allclose(
        [found.values, found.innovations, found.increments], [[280, 280], [2, 2], [1.5, np.nan]]
    )
    np.testing.assert_allclose(found.fractions, [[0.5, 1, 1]] * 2)
    assert found.steps.tolist() == [1, 1] and sorted(found.dropped.values()) == [1, 1, 1, 1]
    assert len(read("obs_seq.final.gz").values) == 1
    archive("t", units="K", levels=("lev", [1, 2, 3], {"units": "hPa"}))
    assert read(sequence([(0, f"{place} 2.0 1", 5)]), "assimilated").fractions[0, 0] == 1


def test_dart_on_a_ring_with_no_calendar():
    coords = {
        "time": ("time", np.arange(4.0), {"units": "days", "calendar": "none"}),
        "location": np.arange(8) / 8,
    }
    data = xr.Dataset(
        {"state": (("time", "location"), np.random.default_rng(0).normal(size=(4, 8)))}, coords
    )
    save_pair(data, data / 10)
    found = read(sequence([(0, "0.25", -3), (0, "0.9375", -8)], day=2), "assimilated")
    assert found.fractions.tolist() == [[2], [7.5]] and found.steps.tolist() == [2, 2]


def test_dart_files_that_cannot_be_read():
    archive("t", units="K")
    text = Path(sequence([(0, "1.8 -0.1 5.0 3", 5)] * 2)).read_text()
    for damaged, phrase in {
        text[: text.rindex(" OBS")]: "1 of its 2",
        text[:-12]: "observation 2",
        text.replace("278.0", "*****"): "observation 1",
        text.replace("loc3d", "loc3Dcartesian"): "loc3Dcartesian",
        "\x0c\0\0\0obs_sequence": "binary",
    }.items():
        Path("obs_seq.final").write_text(damaged)
        assert phrase in refusal("obs_seq.final")
