"""Whatever the archive, gain, options and chunking, `smooth` gives what `run` writes."""

import warnings

import numpy as np
import pytest
import xarray as xr

import resmooth
from helpers.archives import FINE, days, job, load, save
from resmooth.engine.run import execute


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.gain = ["gamma", "tau", "variance", "members"][seed % 4]
        dims = ["depth", "lat", "lon"][self.pick(0, 1, 2, 3) :]
        self.sizes = {dim: self.pick(1, 2, 3, 5) for dim in dims}
        self.names = self.pick(["temp"], ["temp", "salt"])
        self.times = days(self.pick(2, 5, 9, 14))
        if self.chance(0.3):
            self.times = xr.date_range("1850-02-25", periods=len(self.times), calendar="noleap")
        self.options = {}
        if len(self.times) > 8 and self.chance(0.3):
            self.times, self.options["allow_gaps"] = self.times.delete(4), True
        self.dtype = self.pick("f4", "f8")

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, share):
        return bool(self.rng.random() < share)

    def dataset(self, low, high, units, members=0, timed=True, missing=0.03):
        sizes = ({"time": len(self.times)} if timed else {}) | (
            {"member": members} if members else {}
        )
        sizes |= self.sizes
        coords = {dim: 10.0 + 2 * np.arange(size) for dim, size in self.sizes.items()}
        variables = {}
        for name in self.names:
            values = self.rng.uniform(low, high, tuple(sizes.values()))
            values = np.where(self.rng.random(values.shape) < missing, np.nan, values)
            variables[name] = (tuple(sizes), values.astype(self.dtype), {"units": units})
        return xr.Dataset(variables, coords | ({"time": self.times} if timed else {}))

    def sources(self):
        members = self.pick(3, 6) if self.gain == "members" else 0
        sources = {"analysis": self.dataset(14, 16, "degC", members, missing=0.01)}
        if members or self.chance(0.4):
            units, zero = self.pick(("degC", 0), ("K", 273.15))
            sources["forecast"] = self.dataset(zero + 14, zero + 16, units, members, missing=0.01)
        else:
            units, size = self.pick(("K", 1), ("mK", 1000))
            sources["increments"] = self.dataset(-size, size, units)
        if self.gain == "variance" or (not members and self.chance(0.4)):
            every = {
                "analysis_variance": (0.2, 1, "K2"),
                "analysis_sd": (0.5, 1, "K"),
                "forecast_sd": (1, 1.5, "K"),
                "variance_increments": (0, 0.2, "K2"),
            }
            roles = self.pick((0, 2), (1, 2), (0, 3), (2, 3))
            sources |= {role: self.dataset(*every[role]) for role in np.take(list(every), roles)}
        if self.sizes and self.chance(0.3):
            wet = self.dataset(0, 1, "1", timed=False, missing=0).temp > 0.2
            sources["mask"] = wet.astype("i1").rename("mask")
        return sources

    def method(self):
        """The options, and a decay field if there is one."""
        options, fields = self.options, {}
        if self.gain == "members":
            options |= {"gain": self.pick("members", "auto"), "write_members": self.chance(0.5)}
            options |= {
                "patch": self.pick(None, None, 0, 1, "all"),
                "damping": self.pick(None, 0.7),
            }
        else:
            options |= {"lag": self.pick(None, None, 0, 2), "iau": self.pick(None, None, "mean")}
        if self.gain == "variance":
            options |= {"gain": "variance", "gain_form": self.pick("root", "linear")}
            options |= self.pick({}, {}, {"rho": 0.8}, {"rho_time": "3d"})
        elif self.gain != "members":
            options["iau"] = self.pick(options["iau"], "end")
            if self.sizes and self.chance(0.4):
                units = "days" if self.gain == "tau" else "1"
                fields[self.gain] = self.dataset(0.1, 0.9, units, 0, self.chance(0.5), 0).temp
            else:
                options[self.gain] = {"gamma": 0.6, "tau": "30h"}[self.gain]
        options |= {"uncertainty": self.chance(0.8), "write_increment": self.chance(0.3)}
        options |= {"bounds": self.pick(None, {"temp": (14.2, 15.8)})}
        options |= {
            "variance_floor": self.pick(None, 0.3),
            "remove_bias": self.pick(None, None, "mean"),
        }
        if len(self.times) > 4 and self.chance(0.2):
            options["start"] = str(self.times[1])
        return {key: value for key, value in options.items() if value is not None}, fields

    def shuffled(self, data, role):
        if "time" in data.dims and self.chance(0.2):
            data = data.isel(time=self.rng.permutation(len(self.times)))
        if role != "analysis" and "lat" in data.dims and self.chance(0.3):
            data = data.isel(lat=slice(None, None, -1))
        return data.transpose(*self.rng.permutation(list(data.dims)).tolist())

    def chunked(self, data):
        def uneven(size):
            return tuple(np.diff(sorted({0, size, *self.rng.integers(0, size, 2)})).tolist())

        if self.chance(0.3):
            return data
        return data.chunk({dim: uneven(size) for dim, size in data.sizes.items()})


@pytest.mark.parametrize("seed", range(80))
def test_smooth_equals_run(seed):
    draw = Draw(seed)
    sources, (options, fields) = draw.sources(), draw.method()
    sources = {role: draw.shuffled(data, role) for role, data in (sources | fields).items()}
    paths = {role: save(data, f"{role}.nc") for role, data in sources.items()}
    plain = job(**{"gamma": None} | paths | options)
    summary, written = execute(plain, sizes=FINE), load("out.nc")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chunked = {role: draw.chunked(data) for role, data in sources.items()}
        result = resmooth.smooth(**chunked, **options).compute(scheduler="synchronous")
    assert set(result) == set(written)
    for name, expected in written.items():
        ours = result[name].sortby("time").transpose(*expected.dims)
        assert ours.dtype == expected.dtype
        if "remove_bias" in options or draw.gain == "members":  # Their sums go in another order.
            close = 1e-6 if ours.dtype == "f4" else 1e-11
            np.testing.assert_allclose(ours, expected, rtol=close, atol=close)
        else:
            np.testing.assert_array_equal(ours, expected)
        assert (ours.time == expected.time).all()
    said = [str(one.message) for one in caught if one.category is resmooth.ResmoothWarning]
    assert sorted(said) == sorted(summary.warnings)


def test_a_small_state_is_regressed_whole_by_both():
    rng = np.random.default_rng(0)
    analysis, forecast = (
        xr.Dataset({name: (("time", "member", "x"), rng.random((5, 12, 3))) for name in "uv"})
        for _ in range(2)
    )
    paths = {"analysis": save(analysis, "an.nc"), "forecast": save(forecast, "fc.nc")}
    with warnings.catch_warnings(action="ignore"):
        resmooth.run(job(**paths, gain="members"))
        together = resmooth.smooth(analysis.chunk(x=1), forecast=forecast, gain="members").compute()
        alone = resmooth.smooth(analysis.u, forecast=forecast.u, gain="members")
    xr.testing.assert_allclose(together, load("out.nc").drop_vars("time"), rtol=1e-12)
    assert not np.allclose(together.u, alone.u)
