"""The options that name independent data, shared by `tune` and `report`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from resmooth.job.evidence import Evidence


def _option(placeholder: str, text: str) -> Any:
    return typer.Option(metavar=placeholder, help=text, rich_help_panel="Independent data")


Reference = Annotated[str | None, _option("PATH", "Fields on the analysis's grid.")]
Observations = Annotated[
    str | None, _option("PATH", "Points in CSV or NetCDF: time, lat, lon, depth, value.")
]
DateOrder = Annotated[str | None, _option("dmy|mdy", "For CSV dates such as 01/02/2020.")]
Decimal = Annotated[str | None, _option("point|comma", "For CSV numbers such as 1,234.")]


def make_evidence(
    reference: str | None, observations: str | None, date_order: str | None, decimal: str | None
) -> "Evidence":
    from resmooth.job.evidence import Evidence

    given = {
        "reference": reference,
        "observations": observations,
        "date_order": date_order,
        "decimal": decimal,
    }
    return Evidence.parse(given, where="command line")
