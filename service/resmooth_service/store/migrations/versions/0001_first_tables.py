"""Owners, tokens, keys, jobs and their events."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _optional(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names]


def upgrade() -> None:
    op.create_table(
        "owners",
        *_required(sa.Text, "name"),
        *_required(sa.BigInteger, "turn"),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "tokens",
        *_required(sa.Text, "id", "sha256", "owner"),
        *_required(sa.Double, "created"),
        *_optional(sa.Double, "revoked"),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("sha256"),
        sa.ForeignKeyConstraint(["owner"], ["owners.name"]),
    )
    op.create_table(
        "keys", *_required(sa.Text, "purpose", "value"), sa.PrimaryKeyConstraint("purpose")
    )
    op.create_table(
        "jobs",
        *_required(sa.Integer, "number", "progress", "epoch", "attempts"),
        *_required(sa.Text, "id", "owner", "process", "status", "message"),
        *_optional(sa.Text, "idempotency_key", "failure"),
        *_required(sa.Double, "created", "updated", "not_before", "seconds_used"),
        *_optional(sa.Double, "started", "finished", "expires", "lease_expires"),
        *_required(sa.JSON, "request"),
        *_optional(sa.JSON, "result"),
        sa.PrimaryKeyConstraint("number"),
        sa.UniqueConstraint("id"),
        sa.UniqueConstraint("owner", "idempotency_key", name="jobs_idempotency"),
        sa.ForeignKeyConstraint(["owner"], ["owners.name"]),
    )
    op.create_index("jobs_by_status", "jobs", ["status", "owner"])
    op.create_index("jobs_by_owner", "jobs", ["owner", "number"])
    op.create_index("jobs_by_expiry", "jobs", ["expires"])
    op.create_table(
        "events",
        *_required(sa.Integer, "number"),
        *_required(sa.Text, "job", "level", "message"),
        *_required(sa.Double, "time"),
        sa.PrimaryKeyConstraint("number"),
        sa.ForeignKeyConstraint(["job"], ["jobs.id"], ondelete="CASCADE"),
    )
    op.create_index("events_by_job", "events", ["job", "number"])
