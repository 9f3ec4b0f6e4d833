"""The HTML page: no scripts, and nothing fetched from elsewhere."""

import base64
import json
from collections.abc import Iterable
from html import escape
from typing import Any

from resmooth.assess.report.figures import Chart
from resmooth.output.attributes import CITATION
from resmooth.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 70rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 2px solid #0072b2; margin-top: 2.5rem }
h3 { margin-bottom: .3rem }
img { max-width: 100% }
figure { margin: 0 }
figcaption, footer, .quiet { color: #566070; font-size: .9rem }
.tables { display: flex; flex-wrap: wrap; gap: 0 3rem; align-items: start }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .15rem .7rem .15rem 0; border-bottom: 1px solid #e2e6ea; text-align: right }
th:first-child, td:first-child { text-align: left }
.warnings { background: #fff6e5; border-left: 4px solid #d55e00; padding: .5rem 2rem }
pre { background: #f4f6f8; padding: 1rem; overflow-x: auto }
"""


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else escape("-" if value is None else str(value))


def _table(title: str, rows: Iterable[Iterable[Any]], header: Iterable[str] = ()) -> str:
    head = "".join(f"<th>{escape(text)}</th>" for text in header)
    body = "".join(f"<tr>{''.join(f'<td>{_cell(cell)}</td>' for cell in row)}</tr>" for row in rows)
    rows_html = f"<tr>{head}</tr>{body}" if head else body
    return f"<div><h3>{escape(title)}</h3><table>{rows_html}</table></div>"


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"


def _section(name: str, figures: dict[str, Any], charts: list[Chart]) -> str:
    units, bias = f" ({figures['units']})" if figures["units"] else "", figures["bias"]
    sizes = {
        "RMS correction": figures["rms_correction"],
        "RMS jump, filter": figures["filter_jump"],
        "RMS jump, smoother": figures["smoothed_jump"],
        "Estimated error, filter": figures["filter_sd"],
        "Estimated error, smoother": figures["smoothed_sd"],
    }
    shifts = {
        f"Mean increment{units}": bias["mean_increment"],
        f"Shift of the mean{units}": bias["mean_shift"],
        "Points with |z| over 3": _percent(bias["biased_share"]),
    }
    tables = [
        _table(f"Size{units}", (row for row in sizes.items() if row[1] is not None)),
        _table("Bias", shifts.items()),
        _table("Counts", ((key.capitalize(), count) for key, count in figures["counts"].items())),
    ]
    if figures["scores"]:
        rows = (
            (
                one["level"],
                one["observations"],
                one["filter_rmse"],
                one["smoothed_rmse"],
                _percent(one["reduction"]),
            )
            for one in figures["scores"]
        )
        tables.append(
            _table(
                f"RMSE against independent data{units}",
                rows,
                ("Level", "Values", "Filter", "Smoother", "Reduction"),
            )
        )
    pictures = (
        f'<h3>{escape(chart.title)}</h3><figure><img alt="{escape(f"{name}: {chart.title}")}" '
        f'src="data:image/png;base64,{base64.b64encode(chart.png).decode()}">'
        f"<figcaption>{escape(chart.caption)}</figcaption></figure>"
        for chart in charts
    )
    heading = f"<h2>{escape(name)}</h2><p class=quiet>Smoothed with {escape(figures['decay'])}.</p>"
    if lines := figures["estimates"].get("in_words"):
        heading += f"<ul class=quiet>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"
    return f"{heading}<div class=tables>{''.join(tables)}</div>{''.join(pictures)}"


def render(
    subject: str,
    variables: dict[str, dict[str, Any]],
    charts: dict[str, list[Chart]],
    warnings: list[str],
    job: dict[str, Any],
) -> str:
    items = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    return "\n".join([
        "<!doctype html><html lang=en><meta charset=utf-8>",
        '<meta name=viewport content="width=device-width, initial-scale=1">',
        f"<title>What smoothing did</title><style>{_STYLE}</style>",
        f"<h1>What smoothing did</h1><p>{escape(subject)}</p>",
        f"<ul class=warnings>{items}</ul>" if items else "",
        *(_section(name, figures, charts[name]) for name, figures in variables.items()),
        f"<h2>The job</h2><pre>{escape(json.dumps(job, indent=2))}</pre>",
        f"<footer>resmooth {__version__}. Method: {CITATION}.</footer></html>",
    ])  # fmt: skip
