"""How an attempt ended, and its words made fit for users to read."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

RESULT_FORMAT = 1


@dataclass(frozen=True)
class Outcome:
    kind: Literal["done", "failed", "crashed", "interrupted", "lost"]
    """A crash is tried again, and an interruption is too but does not count as an attempt."""
    message: str = ""
    failure: str = ""
    result: dict[str, Any] = field(default_factory=dict)


def presentable(value: Any, folders: Mapping[Path, str]) -> Any:
    """JSON that any database can store, with the server's folders replaced by plain words."""
    if isinstance(value, dict):
        return {presentable(k, folders): presentable(v, folders) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [presentable(item, folders) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if not isinstance(value, str):
        return value
    for folder in sorted(folders, key=lambda one: -len(str(one))):
        if folder.name and str(folder) in value:
            start = rf"(?<![\w.*-]){re.escape(str(folder))}"
            value = re.sub(rf"{start}(?![\w-])", folders[folder], re.sub(f"{start}/", "", value))
    return value.replace("\0", "").encode(errors="backslashreplace").decode()
