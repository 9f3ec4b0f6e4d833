"""The job model, and job files as people save them."""

import json
import os
from pathlib import Path

import pytest

import resmooth
from helpers import oracle
from helpers.archives import job, load, pair, save, save_series
from resmooth import InputError, Job
from resmooth.options.quantities import DAY, byte_size, microseconds

TEXT = (
    "# été\nanalysis: an/*.nc#temp\nincrements: 'inc/*.nc'\ngamma: 0.7\nend: "
    "2020-02-30\noutput: out.nc\n"
)
EXPECTED = Job(
    analysis="an/*.nc#temp", increments="inc/*.nc", gamma=0.7, end="2020-02-30", output="out.nc"
)


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("0.7", '"0.7"').encode(),
        TEXT.replace("0.7", "7e-1").encode(),
        TEXT.replace(": ", ":\t").replace("\n", "\t\n").encode(),
        json.dumps(EXPECTED.to_dict(), indent="\t").encode("utf-8-sig"),
        json.dumps(EXPECTED.to_dict())[:-1].encode() + b",}",
    ],
)
def test_files_as_saved(saved):
    Path("job.yaml").write_bytes(saved)
    assert Job.from_file("job.yaml") == EXPECTED


@pytest.mark.parametrize(
    ("saved", "phrase"),
    [
        (TEXT.replace("an/", "é/").encode("cp1252"), "Save the file as UTF-8"),
        (TEXT.replace("gamma", "gama"), "did you mean 'gamma'"),
        (TEXT.replace("0.7", "0,7"), "decimal comma"),
        (TEXT.replace("0.7", "yes"), "gamma must be"),
        (TEXT.replace("0.7", ".nan"), "gamma must be"),
        (TEXT + "gamma: 0.5\n", "given twice"),
        (TEXT + "allow-gaps: true\n", "did you mean 'allow_gaps'"),
        (TEXT + "mask: {path: m.nc, name: x}\n", "mask: unknown key 'name' (did you mean 'names'"),
        (TEXT + "mask:\n", "line 7 gives 'mask' no value"),
        (TEXT + "version: 2\n", "version"),
        (TEXT + "mask: *.nc\n", "line 7"),
        (TEXT + "mask: !!python/object/apply:os.getcwd []\n", "line 7"),
        ("", "no keys"),
        ("#" * 2**21, "at most"),
        ("a: " + "[" * 100_000, "nested"),
        ('{"a": ' + "[" * 100_000, "nested"),
        ("a: &a [*a]", "nested"),
        (
            "\n".join(
                f"k{n}: &k{n} [{', '.join([f'*k{n - 1}' if n else '0'] * 9)}]" for n in range(12)
            ),
            "expands",
        ),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_files_that_are_refused(saved, phrase):
    Path("job.yaml").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    with pytest.raises(InputError, match=r"^job\.yaml: ") as raised:
        Job.from_file("job.yaml")
    assert phrase in str(raised.value)


@pytest.mark.parametrize(
    "text", ["3d", "72h", "3 days", "P3D", "PT72H", "2d 24 hours", " 3.0 Days ", "4320min"]
)
def test_durations(text):
    assert microseconds(job(tau=text).tau) == 3 * DAY


def test_sizes():
    assert list(map(byte_size, ["2GB", "1.5 gb", "512MiB", "1G", 1000])) == [
        2e9,
        1.5e9,
        2**29,
        1e9,
        1000,
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"gamma": None},
        {"gamma": 1},
        {"gamma": -0.1},
        {"gamma": "a=0.5,a=0.6"},
        {"gamma": 0.5, "tau": "1d"},
        {"tau": "0d"},
        {"tau": "3m"},
        {"tau": "P1M"},
        {"tau": "1e" * 49 + "!"},  # would take a backtracking parser hours
        {"forecast": "f.nc", "increments": "i.nc"},
        {"analysis_sd": "a.nc"},
        {"analysis_sd": "a.nc", "analysis_variance": "a.nc"},
        {"analysis": "a.nc#x,y", "increments": "i.nc#x"},
        {"analysis": ""},
        {"lag": -1},
        {"lag": True},
        {"workers": 0},
        {"memory": "lots"},
        {"bounds": "ice=1:0"},
        {"variance_floor": -1},
        {"iau_steps": 4},
    ],
)
def test_jobs_that_are_refused(options):
    with pytest.raises(InputError):
        job(**options)


def test_a_full_job_survives_its_own_dictionary():
    full = job(
        analysis={
            "path": [Path("a.nc"), "b.nc"],
            "names": "t,s",
            "time": "path",
            "select": {"copy": 0, "n": "3"},
        },
        tau={"t": "0:1d,100:3d", "s": {"path": "tau.nc#s", "units": "days"}},
        bounds={"s": [0, None]},
        convention={"pairs": {"dt": "t"}},
        memory="1GB",
        start=20,
    )
    assert Job.parse(json.loads(json.dumps(full.to_dict()))) == full


def test_awkward_paths_relative_to_the_job_file():
    analysis, increments = pair()
    folder = "données [v2] #1"
    save_series(analysis, f"{folder}/my analyses [a]")
    save(increments, f"{folder}/inc #2 [é].nc")
    save(0 * increments.isel(time=0, drop=True) + 0.7, f"{folder}/g.nc")
    Path(folder, "job.yaml").write_text(
        'analysis: my analyses [a]/*.nc#temp\nincrements: "inc #2 [é].nc"\ngamma: g.nc\noutput: '
        "lissé [1].nc\n"
    )
    resmooth.run(Job.from_file(f"{folder}/job.yaml"))
    resmooth.run(Job.from_file(f"{folder}/job.yaml", output="here.zarr", tau="9d"))
    oracle.assert_close(
        load(f"{folder}/lissé [1].nc").temp, oracle.state(analysis.temp, increments.temp, 0.7)
    )
    assert os.path.isdir("here.zarr")


def test_a_job_with_no_decay_can_be_inspected_and_tuned_but_not_run():
    analysis, increments = pair(30)
    options = {"analysis": save(analysis, "an.nc"), "increments": save(increments, "inc.nc")}
    Path("job.json").write_text(json.dumps(options))
    truth = analysis.copy(data={"temp": oracle.state(analysis.temp, increments.temp, 0.6)})
    evidence = resmooth.Evidence(reference=save(truth, "truth.nc"))
    for undecided in (Job(**options), Job.from_file("job.json")):
        assert resmooth.inspect(undecided).variables["temp"]["decay"] is None
        assert resmooth.tune(undecided, evidence).job.gamma == {"temp": 0.6}
    with pytest.raises(InputError, match="no default"):
        resmooth.run(Job(**options, output="out.nc"))


def test_the_public_surface_resolves():
    assert all(getattr(resmooth, name) for name in resmooth.__all__)


@pytest.mark.parametrize(
    ("folder", "written", "encoding"),
    [("été", "été", "cp1252"), ("海洋", "海洋", "gbk"), ("été", "e\u0301te\u0301", "utf-8")],
)
def test_a_name_beyond_ascii_is_read_as_the_one_that_exists(folder, written, encoding):
    analysis, increments = pair()
    save(analysis, f"{folder}/an.nc"), save(increments, "inc.nc")
    text = f"analysis: {written}/*.nc#temp\nincrements: inc.nc\ngamma: 0.7\noutput: out.nc"
    Path("job.yaml").write_bytes(text.encode(encoding))
    resmooth.run(Job.from_file("job.yaml"))
    oracle.assert_close(load("out.nc").temp, oracle.state(analysis.temp, increments.temp, 0.7))
