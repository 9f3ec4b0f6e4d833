"""One line a record on standard error. Values are JSON-escaped, so no text can forge a line."""

import json
import logging
import sys

from resmooth_service.timestamps import rfc3339

_LOGGER = logging.getLogger("resmooth")


def log(event: str, level: int = logging.INFO, *, traceback: bool = False, **facts: object) -> None:
    _LOGGER.log(level, event, exc_info=traceback, extra={"facts": facts})


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time, level, event = rfc3339(record.created), record.levelname.lower(), record.getMessage()
        facts = {key: one for key, one in getattr(record, "facts", {}).items() if one is not None}
        if record.exc_info:
            facts["traceback"] = self.formatException(record.exc_info)
        if self.as_json:
            return json.dumps({"time": time, "level": level, "event": event, **facts}, default=str)
        pairs = (f"{key}={json.dumps(value, default=str)}" for key, value in facts.items())
        return " ".join([time, level, json.dumps(event)[1:-1], *pairs])


def start_logging(log_format: str | None) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(
        _Formatter(log_format == "json" if log_format else not sys.stderr.isatty())
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    _LOGGER.setLevel(logging.INFO)
