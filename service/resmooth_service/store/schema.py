"""The tables as they are now. A change here needs a migration, and a new REVISION."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

REVISION = "0001"
UNFINISHED = ("accepted", "running")
STATUSES = (*UNFINISHED, "successful", "failed", "dismissed")

metadata = sa.MetaData()

owners = sa.Table(
    "owners",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("turn", sa.BigInteger, nullable=False),  # Highest for the owner served last.
)

tokens = sa.Table(
    "tokens",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("sha256", sa.Text, nullable=False, unique=True),
    sa.Column("owner", sa.Text, sa.ForeignKey("owners.name"), nullable=False),
    sa.Column("created", sa.Double, nullable=False),
    sa.Column("revoked", sa.Double),
)

keys = sa.Table(
    "keys",
    metadata,
    sa.Column("purpose", sa.Text, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
)

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("id", sa.Text, nullable=False, unique=True),
    sa.Column("owner", sa.Text, sa.ForeignKey("owners.name"), nullable=False),
    sa.Column("process", sa.Text, nullable=False),
    sa.Column("request", sa.JSON, nullable=False),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("message", sa.Text, nullable=False),
    sa.Column("progress", sa.Integer, nullable=False),
    sa.Column("created", sa.Double, nullable=False),
    sa.Column("updated", sa.Double, nullable=False),
    sa.Column("started", sa.Double),
    sa.Column("finished", sa.Double),
    sa.Column("expires", sa.Double),
    sa.Column("not_before", sa.Double, nullable=False),
    # Every claim raises the epoch, and only the holder of the present one may change a job.
    sa.Column("epoch", sa.Integer, nullable=False),
    sa.Column("lease_expires", sa.Double),
    sa.Column("attempts", sa.Integer, nullable=False),  # Claims, less those handed back.
    sa.Column("seconds_used", sa.Double, nullable=False),
    sa.Column("failure", sa.Text),
    sa.Column("result", sa.JSON(none_as_null=True)),
    sa.UniqueConstraint("owner", "idempotency_key", name="jobs_idempotency"),
    sa.Index("jobs_by_status", "status", "owner"),
    sa.Index("jobs_by_owner", "owner", "number"),
    sa.Index("jobs_by_expiry", "expires"),
)

events = sa.Table(
    "events",
    metadata,
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("job", sa.Text, sa.ForeignKey("jobs.id", ondelete="CASCADE"), nullable=False),
    sa.Column("time", sa.Double, nullable=False),
    sa.Column("level", sa.Text, nullable=False),
    sa.Column("message", sa.Text, nullable=False),
    sa.Index("events_by_job", "job", "number"),
)


class _Now(FunctionElement[float]):
    type = sa.Double()
    inherit_cache = True


@compiles(_Now, "postgresql")
def _now_in_postgresql(*_: Any, **__: Any) -> str:
    return "CAST(round(extract(epoch FROM statement_timestamp()), 3) AS double precision)"


@compiles(_Now, "sqlite")
def _now_in_sqlite(*_: Any, **__: Any) -> str:
    return "round((julianday('now') - 2440587.5) * 86400.0, 3)"


NOW = _Now()
"""The database's clock, so that leases hold between machines whose own clocks differ."""
