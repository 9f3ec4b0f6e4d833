"""What is peculiar to GRIB, on messages that ecCodes writes."""

import gzip
import json
import re
import shlex
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from helpers import oracle
from helpers.archives import DOCS, in_process, load, refused, smoothed
from helpers.containers import grib_message
from resmooth.archive.formats import grib_messages
from resmooth.archive.formats.byte_ranges import ByteRanges

A, I = np.rint(64 * np.random.default_rng(0).standard_normal((2, 4, 2, 3, 4))) / 64  # noqa: E741
A += 280
EXPECTED = oracle.state(A, I, 0.7)
HOUR = np.timedelta64(1, "h")
TIMES = np.datetime64("2020-01-01T18") + 12 * HOUR * np.arange(4)
BOTH = {"analysis": "an.grib", "forecast": "fc.grib"}


def series(values, step=0, levels=(500, 850), **keys):
    return [
        grib_message(values[t, k], time - step * HOUR, step=step, level=level, **keys)
        for t, time in enumerate(TIMES)
        for k, level in enumerate(levels)
    ]


def write(analyses=None, forecasts=None, **keys):
    Path("an.grib").write_bytes(b"".join(analyses or series(A, **keys)))
    Path("fc.grib").write_bytes(b"".join(forecasts or series(A - I, 12, **keys)))


def test_the_era5_recipe():
    page = (DOCS / "conventions.md").read_text()
    (recipe,) = re.findall(r"```sh\n(resmooth [^`]*\.grib[^`]*)```", page)
    era5 = {"edition": 1, "setLocalDefinition": 1, "localDefinitionNumber": 1, "marsClass": "ea"}
    surface = era5 | {"levels": [0], "indicatorOfTypeOfLevel": 1, "paramId": 167}
    first = grib_message(A[0, 0], TIMES[0] - 12 * HOUR, level=500, marsType="an", **era5)
    last = grib_message(A[0, 0], TIMES[-1], step=12, level=500, marsType="fc", **era5)
    others = [first, grib_message(A[0, 1], TIMES[0] - 12 * HOUR, level=850, marsType="an", **era5)]
    analyses = others + series(A, marsType="an", **era5) + series(A + 5, marsType="an", **surface)
    forecasts = [*series(A - I, 12, marsType="fc", **era5), last]
    forecasts += series(A + 5 - I, 12, marsType="fc", **surface)
    for name, messages in (("an", analyses), ("fc", forecasts)):
        Path(f"{name}.grib").write_bytes(b"".join(one + bytes(-len(one) % 120) for one in messages))
    words = shlex.split(recipe.replace("\\\n", ""))[1:]
    done = in_process(*words, "--end", str(TIMES[-1]), "--json")
    assert done.exit_code == 0, done.stderr
    summary, result = json.loads(done.stdout), load("smoothed.nc")
    assert (summary["convention"], summary["warnings"]) == ("era5", [])
    oracle.assert_close(result.t, EXPECTED)
    oracle.assert_close(result.t2m, EXPECTED[:, 0] + 5)
    assert (result.time == TIMES).all() and result.isobaricInhPa.values.tolist() == [500, 850]


@pytest.mark.parametrize("edition", [1, 2])
def test_overlapping_forecasts_need_a_step(edition):
    later = [
        grib_message(A[t, k] + 9, time - 12 * HOUR, edition, step=24, level=level)
        for t, time in enumerate(TIMES)
        for k, level in enumerate((500, 850))
    ]
    write(forecasts=series(A - I, 12, edition=edition) + later)
    refused("occurs twice", "`select` one forecast step", **BOTH)
    forecast = {"path": "fc.grib", "select": {"step": "12"}}
    oracle.assert_close(smoothed(analysis="an.grib", forecast=forecast).t, EXPECTED)


@pytest.mark.parametrize("steps", [(6, 18, 6, 18), (18, 6, 18, 6), (0, 12, 24, 36)])
def test_steps_are_one_series_in_valid_time(steps):
    def by_step(values):
        return [
            grib_message(values[t, 0], TIMES[t] - step * HOUR, step=step)
            for t, step in enumerate(steps)
        ]

    write(by_step(A), by_step(A - I))
    result = smoothed(**BOTH)
    oracle.assert_close(result.t, EXPECTED[:, :1])
    assert (result.time == TIMES).all()


def test_namesakes_are_told_apart():
    keys = {"edition": 1, "setLocalDefinition": 1, "localDefinitionNumber": 1}
    messages = series(A, marsType="an", **keys) + series(A - I, 12, marsType="fc", **keys)
    write(messages, series(A) + series(A - I, 12, typeOfLevel="hybrid", levels=(1, 2)))
    refused("t_hybrid, t_isobaricInhPa", **BOTH)
    result = smoothed(analysis="an.grib#t_an", forecast="an.grib#t_fc")
    oracle.assert_close(result.t_an, EXPECTED)


def test_absent_repeated_and_damaged_messages_and_other_levels():
    whole = series(A)
    write(whole[:3] + whole[4:])
    refused("an.grib", "no message for 2020-01-02T06:00:00, isobaricInhPa 850", **BOTH)
    write([*whole, whole[3]])
    refused("more than one message for 2020-01-02T06", **BOTH)
    for damaged in (b"XXXX" + whole[-1][4:], whole[-1][:-4] + b"0000", b"GR"):
        write([*whole[:-1], damaged])
        refused("truncated or corrupt", **BOTH)
    write(series(A, levels=[500]), series(A - I, 12, levels=[850]))
    refused("isobaricInhPa differs", **BOTH)


def test_scanning_orders_headings_gzip_and_the_value_9999():
    values = A.copy()
    values[0, 0, 0, :2] = 9999, np.nan
    headed = [b"\x01\r\r\nHTXA50 ECMF\r\r\n" + one + b"\r\r\n\x03" for one in series(values)]
    turned = {"lat": [8.0, 9.0, 10.0], "jPointsAreConsecutive": 1}
    write(headed, series((A - I)[:, :, ::-1], 12, **turned))
    Path("fc.grib.gz").write_bytes(gzip.compress(Path("fc.grib").read_bytes()))
    result = smoothed(analysis="an.grib", forecast="fc.grib.gz", allow_extremes=True)
    oracle.assert_close(result.t, EXPECTED + values - A)


def test_reduced_grids_are_read_and_spherical_harmonics_refused():
    values = np.resize(A, (4, 2, 6114))
    grid = {"sample": "reduced_gg_pl_32_grib2"}
    write(series(values, **grid), series(values - 1, 12, **grid))
    result = smoothed(**BOTH)
    oracle.assert_close(result.t, oracle.state(values, np.ones(values.shape), 0.7))
    assert result.t.latitude.shape == (6114,) and 87 < result.latitude[0] < 88
    spectral = series(np.resize(A, (4, 2, 4160)), sample="sh_pl_grib2")
    write(spectral, spectral)
    refused("spherical harmonics", **BOTH, overwrite=True)


def test_two_fields_in_one_message():
    def joined(values, step):
        for u, v in zip(
            series(values, step, paramId=131), series(2 * values, step, paramId=132), strict=True
        ):
            at = 16
            while v[at + 4] != 4:
                at += int.from_bytes(v[at : at + 4])
            body = u[16:-4] + v[at:]
            yield u[:8] + (16 + len(body)).to_bytes(8) + body

    write(list(joined(A, 0)), list(joined(A - I, 12)))
    result = smoothed(**BOTH)
    oracle.assert_close(result.u, EXPECTED)
    oracle.assert_close(result.v, 2 * EXPECTED)


def test_a_grib_1_message_too_long_for_its_length_field():
    values = np.resize(A, (1600, 3600))
    long = grib_message(values, TIMES[0], 1, lat=np.arange(1600) / 20, lon=np.arange(3600) / 10)
    assert len(long) > 1 << 24
    write([long, *series(A)])
    with closing(ByteRanges("an.grib")) as file:
        assert [message for _, message in grib_messages.messages(file)] == [long, *series(A)]
