"""Line charts for the experiments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Panel:
    """Lines against one x. Each `dashed` line takes the colour of the solid one in its place."""

    title: str
    x_label: str
    y_label: str
    x: ArrayLike
    lines: Mapping[str, ArrayLike]
    dashed: Mapping[str, ArrayLike] = field(default_factory=dict)
    log: bool = False


def save_figure(path: Path, panels: Sequence[Panel], columns: int) -> None:
    # Not pyplot, which keeps global state and looks for a display.
    from matplotlib.figure import Figure

    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(8 + 4 * columns, 0.5 + 2.8 * rows), layout="constrained")
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        for style, lines in (("-", panel.lines), ("--", panel.dashed)):
            for colour, (label, y) in enumerate(lines.items()):
                axes.plot(panel.x, y, style, color=f"C{colour}", label=label, linewidth=1)
        axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
        axes.set_yscale("log" if panel.log else "linear")
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=110)
