"""One variable's charts, as PNG images."""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from resmooth.archive.grids.grid import Axis
from resmooth.archive.time.timeline import Timeline
from resmooth.assess.report.statistics import BIASED_FROM_Z, FieldStatistics
from resmooth.options.quantities import DAY

FILTER, SMOOTHER, LAND = "#d55e00", "#0072b2", "#d9d9d9"
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
}
_SHOWN_CYCLES = 200
_ARROWS = 18


class Chart(NamedTuple):
    title: str
    caption: str
    png: bytes


def charts(statistics: FieldStatistics, timeline: Timeline, units: str) -> list[Chart]:
    with matplotlib.rc_context(_STYLE):
        return list(_Charts(statistics, timeline, units).every())


class _Charts:
    def __init__(self, statistics: FieldStatistics, timeline: Timeline, units: str) -> None:
        self.data, self.name = statistics, statistics.field.name
        self.units = f" ({units})" if units else ""
        self.shown, clock = timeline.is_output, timeline.clock
        if clock.calendar:
            self.times, self.time_label = (
                (timeline.ticks - timeline.ticks[0]) / DAY,
                f"days since {timeline.label(0)}",
            )
        else:
            self.times, self.time_label = (
                timeline.ticks / clock.unit,
                "time" + f" ({clock.units})" * bool(clock.units),
            )
        axes = statistics.grid.axes
        places = [axes[n].label(at) for n, at in statistics.map_at.items() if axes[n].size > 1]
        self.where = f" at {', '.join(places)}" if places else ""
        level = statistics.field.level_axis
        self.vertical = None if level is None or axes[level].size == 1 else axes[level]

    def every(self) -> Iterator[Chart]:
        data, by_step, by_level = self.data, self.data.by_step, self.data.by_level
        figure, (size, mean, profile) = self._figure(3)
        self._map(size, data.map.rms("correction2"), "RMS correction", signed=False)
        self._map(mean, data.map.mean("correction"), "Mean correction", signed=True)
        self._profile(
            profile,
            {"correction": by_level.rms("correction2"), "increment": by_level.rms("increment2")},
            "RMS",
        )
        yield self._chart(
            figure,
            "Where it changed",
            f"Smoothed minus analysis over all cycles{self.where}, and by level beside the "
            "filter's increments.",
        )

        if by_step["gamma"].any():
            figure, (where, when, profile) = self._figure(3)
            self._map(
                where, data.map.mean("gamma"), "Mean gamma", signed=False, units="", from_zero=False
            )
            when.plot(self.times[self.shown], by_step.mean("gamma")[self.shown], color=SMOOTHER)
            when.set(
                title="Mean over all points", xlabel=self.time_label, ylabel="gamma", ylim=(0, 1)
            )
            self._profile(profile, {"gamma": by_level.mean("gamma")}, "mean", units="")
            caption = f"Gamma for each cycle, as the observations gave it. The map is{self.where}"
            caption += " over all cycles."
            yield self._chart(figure, "The decay", caption)

        if by_step["shift2"].any():
            yield self._motion()

        figure, (point, domain) = self._figure(2)
        if data.sample:
            at = ", ".join(
                axis.label(index)
                for axis, index in zip(data.grid.axes, data.sample[1], strict=True)
            )
            before, after = data.sample[2]
            self._series(
                point,
                before,
                after,
                f"At {at}" if at else self.name,
                self.name,
                last=_SHOWN_CYCLES,
            )
        before = by_step.mean("analysis")
        self._series(
            domain,
            before,
            before + by_step.mean("correction"),
            "Mean over all points, unweighted",
            self.name,
        )
        yield self._chart(
            figure,
            "Before and after",
            f"The single point shows the last {_SHOWN_CYCLES} cycles at most.",
        )

        figure, (jumps,) = self._figure(1)
        self._series(
            jumps,
            by_step.rms("increment2"),
            np.r_[np.nan, by_step.rms("jump2", "pairs")[:-1]],
            "Jump at each analysis time",
            "RMS",
            from_zero=True,
        )
        yield self._chart(
            figure,
            "Jumps",
            "The filter jumps by its increment. The smoothed jump adds the change in the "
            "correction since the cycle before.",
        )

        if by_step["with_sd"].any():
            figure, (series, ratio) = self._figure(2)
            spreads = (by_step.rms(f"{who}_variance", "with_sd") for who in ("filter", "smoothed"))
            self._series(
                series,
                next(spreads),
                next(spreads),
                "Estimated error",
                "standard deviation",
                from_zero=True,
            )
            self._map(
                ratio,
                100 * (1 - data.map.rms("smoothed_variance", "filter_variance")),
                "Reduction of the estimated error",
                signed=False,
                units=" (%)",
            )
            yield self._chart(
                figure,
                "Uncertainty",
                "As the filter and the smoother estimate it, which need not be their true "
                f"error. The map is over all cycles{self.where}.",
            )

        figure, (persistent, z, profile) = self._figure(3)
        self._map(persistent, data.map.mean("increment"), "Mean increment", signed=True)
        self._map(
            z,
            data.map.z().clip(-99, 99),
            "Mean increment in standard errors",
            signed=True,
            units=" (z)",
            least=2 * BIASED_FROM_Z,
        )
        self._profile(
            profile,
            {
                "shift of the mean": by_level.mean("correction"),
                "increment": by_level.mean("increment"),
            },
            "mean",
        )
        yield self._chart(
            figure,
            "Bias",
            "A persistent increment shifts the smoothed mean. Without a bias, few points lie "
            f"beyond z = ±{BIASED_FROM_Z}.",
        )

    def _figure(self, panels: int) -> tuple[Figure, list[Any]]:
        figure = Figure(figsize=(11, 3.2), layout="constrained")
        return figure, list(figure.subplots(1, panels, squeeze=False)[0])

    def _chart(self, figure: Figure, title: str, caption: str) -> Chart:
        for panel in [panel for panel in figure.axes if not panel.has_data()]:
            panel.remove()
        image = io.BytesIO()
        figure.savefig(
            image, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None}
        )
        return Chart(title, caption, image.getvalue())

    def _series(
        self,
        panel: Any,
        before: np.ndarray,
        after: np.ndarray,
        title: str,
        label: str,
        last: int = 0,
        from_zero: bool = False,
    ) -> None:
        for values, name, colour in ((before, "filter", FILTER), (after, "smoother", SMOOTHER)):
            panel.plot(
                self.times[self.shown][-last:], values[self.shown][-last:], color=colour, label=name
            )
        panel.set(title=title, xlabel=self.time_label, ylabel=label + self.units)
        if from_zero:
            panel.set_ylim(bottom=0)
        panel.legend(ncols=2)

    def _profile(
        self, panel: Any, lines: dict[str, np.ndarray], label: str, units: str | None = None
    ) -> None:
        if self.vertical is None:
            return
        levels, name = _ticks(self.vertical, 1)
        for (what, values), colour in zip(lines.items(), (SMOOTHER, FILTER), strict=False):
            panel.plot(values, levels, "o-", markersize=3, color=colour, label=what)
        panel.axvline(0, color="grey", linewidth=0.6)
        panel.set(
            title="By level", xlabel=label + (self.units if units is None else units), ylabel=name
        )
        if levels.min() >= 0 and "height" not in name.lower():
            panel.invert_yaxis()
        panel.legend()

    def _motion(self) -> Chart:
        data, (figure, (where, when, profile)) = self.data, self._figure(3)
        self._map(where, data.map.rms("shift2"), "Points a step", signed=False, units="")
        if len(data.map_axes) == 2:
            y, x = (_ticks(data.grid.axes[axis], data.stride[axis])[0] for axis in data.map_axes)
            order = np.argsort(np.argsort(data.map_axes))
            down, across = (data.map.mean(key).transpose(order) for key in ("shift_y", "shift_x"))
            down, across = down * np.gradient(y)[:, None], across * np.gradient(x)
            some = np.s_[:: len(y) // _ARROWS + 1, :: len(x) // _ARROWS + 1]
            if np.nan_to_num(np.hypot(down, across)[some]).any():
                places = (one[some] for one in np.meshgrid(x, y))
                where.quiver(*places, across[some], down[some], angles="xy", color="white")
        when.plot(self.times[self.shown], data.by_step.rms("shift2")[self.shown], color=SMOOTHER)
        when.set(title="RMS over all points", xlabel=self.time_label, ylabel="points a step")
        self._profile(profile, {"displacement": data.by_level.rms("shift2")}, "RMS", units="")
        caption = f"How far patterns move in a step. The map is{self.where} over all cycles, and "
        return self._chart(figure, "The motion", caption + "its arrows show the mean direction.")

    def _map(
        self,
        panel: Any,
        values: np.ndarray,
        title: str,
        signed: bool,
        units: str | None = None,
        least: float = 0,
        from_zero: bool = True,
    ) -> None:
        data, label = self.data, title + (self.units if units is None else units)
        values = values.transpose([sorted(data.map_axes).index(axis) for axis in data.map_axes])
        axes = [_ticks(data.grid.axes[axis], data.stride[axis]) for axis in data.map_axes]
        panel.set_title(title)
        if len(axes) < 2:
            positions, name = axes[0] if axes else (np.zeros(1), "")
            panel.plot(positions, np.atleast_1d(values), ".-", color=SMOOTHER)
            panel.axhline(0, color="grey", linewidth=0.6)
            panel.set(xlabel=name, ylabel=label)
            return
        finite = values[np.isfinite(values)]
        top = max(float(np.quantile(np.abs(finite), 0.99)) if finite.size else 0, least) or 1
        colours = matplotlib.colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad=LAND)
        mesh = panel.pcolormesh(
            axes[1][0],
            axes[0][0],
            values,
            cmap=colours,
            vmin=-top * signed if from_zero else min(finite.min(initial=1), top - 0.05),
            vmax=top,
            shading="nearest",
        )
        panel.figure.colorbar(
            mesh,
            ax=panel,
            label=label.removeprefix(title).strip(" ()"),
            extend="both" if signed else "max",
        )
        panel.set(xlabel=axes[1][1], ylabel=axes[0][1])


def _ticks(axis: Axis, stride: int) -> tuple[np.ndarray, str]:
    """Coordinates if they run one way, and otherwise positions."""
    if axis.values is not None and axis.values.dtype.kind == "f":
        steps = np.diff(axis.values)
        if (steps > 0).all() or (steps < 0).all():
            return axis.values[::stride], axis.dim + f" ({axis.units.replace('_', ' ')})" * bool(
                axis.units
            )
    return np.arange(0, axis.size, stride), f"{axis.dim} (index)"
