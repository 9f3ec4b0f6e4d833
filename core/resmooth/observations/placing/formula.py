"""Levels that follow the terrain, from the formulas of CF's appendix D."""

import re
from collections.abc import Callable

import numpy as np

from resmooth.archive.archive import Field
from resmooth.archive.conventions.decoding import Decoder
from resmooth.archive.formats.container import Variable
from resmooth.archive.grids.grid import Grid
from resmooth.observations.batch import Measure
from resmooth.observations.placing.measures import factor_to
from resmooth.observations.readers.arrays import GranuleArrays

Terms = dict[str, np.ndarray]


def _stretched(t: Terms) -> np.ndarray:
    a, b, s = t["a"], t["b"], t["s"]
    curve = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (
        np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5
    )
    return -(t["eta"] * s + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * curve)


def _g1(t: Terms) -> np.ndarray:
    at_rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return -at_rest * (1 + t["eta"] / t["depth"])


def _g2(t: Terms) -> np.ndarray:
    share = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return -share * (t["eta"] + t["depth"])


def _hybrid(t: Terms) -> np.ndarray:
    return (t["ap"] if "ap" in t else t["a"] * t["p0"]) + t["b"] * t["ps"]


# Depths are below the free surface, as an instrument measures them.
_FORMULAS: dict[str, tuple[Measure, str, Callable[[Terms], np.ndarray]]] = {
    "ocean_sigma_coordinate": (
        "depth",
        "sigma depth",
        lambda t: -t["sigma"] * (t["depth"] + t["eta"]),
    ),
    "ocean_s_coordinate": ("depth", "s a b depth depth_c", _stretched),
    "ocean_s_coordinate_g1": ("depth", "s c depth depth_c", _g1),
    "ocean_s_coordinate_g2": ("depth", "s c depth depth_c", _g2),
    "atmosphere_sigma_coordinate": (
        "air pressure",
        "sigma ps ptop",
        lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]),
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": ("air pressure", "a p0 b ps", _hybrid),
    "atmosphere_hybrid_height_coordinate": (
        "height",
        "a b orog",
        lambda t: t["a"] + t["b"] * t["orog"],
    ),
}


class Formula:
    """Raises a ValueError that says what the analysis lacks. Only its own files are read."""

    def __init__(self, field: Field, grid: Grid, coordinate: Variable) -> None:
        if (name := coordinate.text("standard_name")) not in _FORMULAS:
            raise ValueError(f"follow a formula that is not known ('{name}')")
        assert grid.level_axis is not None
        self.series, self.grid, self.level = field.analysis, grid, grid.axes[grid.level_axis]
        self.measure, needed, self.evaluate = _FORMULAS[name]
        stated = re.findall(r"(\w+)\s*:\s*(\S+)", coordinate.text("formula_terms"))
        names = {term.lower(): variable for term, variable in stated}
        if "ap" in names:
            needed = "ap b ps"
        variables = self.series.first_entry.variables
        # Without the free surface, depths are out by its share of the water column.
        terms = needed.split() + ["eta"] * (names.get("eta") in variables)
        if absent := [names.get(term, term) for term in terms if names.get(term) not in variables]:
            raise ValueError(
                f"follow a formula whose terms {', '.join(absent)} are not in its file"
            )
        self.variables = {term: variables[names[term]] for term in terms}
        self.constant: Terms = {}
        view = self.series.first_view
        for term, variable in self.variables.items():
            dims = [dim for dim in variable.dims if dim != view.time_dim and dim not in view.fixed]
            if self.level.dim in dims:
                fits = len(dims) == 1
            else:
                fits = not dims or self._offsets(variable) is not None
            if not fits:
                raise ValueError(f"follow a formula whose term {variable.name} is on another grid")
            if view.time_dim not in variable.dims or self.level.dim in dims or not dims:
                self.constant[term] = self._read(variable, 0)

    def place(self, wanted: np.ndarray, fractions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Bisects, since every level's depth at every point would not fit in memory."""
        found = np.full(len(wanted), np.nan)
        rows = np.flatnonzero(~np.isnan(wanted + fractions.sum(axis=1)))
        wanted, last = wanted[rows], self.level.size - 1
        by_level = {t for t, one in self.variables.items() if self.level.dim in one.dims}
        local = {
            term: self._at(term, fractions[rows], steps[rows])
            for term in self.variables.keys() - by_level
        }
        local["eta"] = np.nan_to_num(local.get("eta", np.zeros(())))

        def at(level: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore", invalid="ignore"):
                return self.evaluate(local | {t: self.constant[t][level] for t in by_level})

        low, high = np.zeros(len(rows), int), np.full(len(rows), last)
        rises = at(high) > at(low)
        for _ in range(last.bit_length()):
            middle = (low + high) // 2
            beyond = (at(middle) <= wanted) == rises
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        low = low.clip(0, last - 1)
        start = at(low)
        with np.errstate(divide="ignore", invalid="ignore"):
            index = low + (wanted - start) / (at(low + 1) - start)
        inside = (index >= -0.5) & (index <= last + 0.5)
        if self.measure == "depth":  # The water above the top level belongs to it.
            inside |= (wanted >= 0) & np.where(rises, index < 0, index > last)
        found[rows] = np.where(inside, index.clip(0, last), np.nan)
        return found

    def _offsets(self, variable: Variable) -> list[tuple[int, float]] | None:
        """The grid's axis for each of a term's, and the shift from a staggered point."""
        view = self.series.first_view
        sizes = {
            dim: size
            for dim, size in zip(variable.dims, variable.shape, strict=True)
            if dim != view.time_dim and dim not in view.fixed
        }
        if set(sizes) <= set(self.grid.dims):
            return [(self.grid.dims.index(dim), 0) for dim in sizes]
        axes = [n for n in range(len(self.grid.axes)) if n != self.grid.level_axis]
        extra = [size - self.grid.shape[n] for n, size in zip(axes, sizes.values(), strict=False)]
        if len(axes) != len(sizes) or any(abs(one) > 1 for one in extra):
            return None
        return [(axis, one / 2) for axis, one in zip(axes, extra, strict=True)]

    def _at(self, term: str, fractions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        if term in self.constant and not self.constant[term].ndim:
            return self.constant[term]
        variable = self.variables[term]
        at = np.array([fractions[:, n] + shift for n, shift in self._offsets(variable) or ()])
        if term in self.constant:
            return map_coordinates(self.constant[term], at, order=1, mode="nearest")
        found = np.empty(len(steps))
        for step in np.unique(steps):
            rows, plane = steps == step, self._read(variable, step)
            found[rows] = map_coordinates(plane, at[:, rows], order=1, mode="nearest")
        return found

    def _read(self, variable: Variable, step: int) -> np.ndarray:
        stored = np.flatnonzero(self.series.file[:, 0] >= 0)
        step = stored[np.abs(stored - step).argmin()]
        file = int(self.series.file[step, 0])
        entry, view = self.series.entries[file], self.series.views[file]
        at = view.fixed | {view.time_dim or "": int(self.series.record[step, 0])}
        with entry.opened() as container:
            variable = entry.variables[variable.name]
            box = tuple(
                slice(at[dim], at[dim] + 1) if dim in at else slice(0, size)
                for dim, size in zip(variable.dims, variable.shape, strict=True)
            )
            raw = GranuleArrays(container, entry.header).read(variable, box)
        values = Decoder.for_time(variable).decode(np.atleast_1d(raw), owned=False)[0]
        units = variable.text("units")
        shape = [n for dim, n in zip(variable.dims, variable.shape, strict=True) if dim not in at]
        scale = factor_to(units, "m") or factor_to(units, "Pa") or 1
        return (values.astype(float) * scale).reshape(shape)
