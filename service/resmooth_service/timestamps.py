"""Times are stored as seconds since 1970, and shown as RFC 3339 in UTC."""

from datetime import UTC, datetime


def rfc3339(seconds: float) -> str:
    moment = datetime.fromtimestamp(seconds, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def parse_time(text: str) -> float:
    """Raises ValueError. A time without an offset is in UTC."""
    # An offset's plus sign arrives as a space if the client did not escape it.
    moment = datetime.fromisoformat(text.upper().replace(" ", "+"))
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
