"""Reads a request's JSON, refusing whatever could mean something other than was intended."""

import json
import math
import re
from typing import Any, NoReturn

from resmooth import limits
from resmooth_service.api.problems import bad_request, too_large

_LONGEST_TEXT = 4096
_TOO_DEEP = f"The JSON is nested more than {limits.JOB_NESTING} deep. No job needs that."
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def parse_json(raw: bytes, what: str = "The request's body") -> Any:
    try:
        value = json.loads(
            raw, object_pairs_hook=_each_key_once, parse_constant=_refuse, parse_float=_finite
        )
    except RecursionError:
        raise too_large(_TOO_DEEP) from None
    except ValueError as error:
        raise bad_request(f"{what} is not valid JSON: {error}.") from None
    _check(value, 1)
    return value


def _each_key_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"the key {key[:60]!r} occurs twice")
        mapping[key] = value
    return mapping


def _refuse(text: str) -> NoReturn:
    raise ValueError(f"{text[:60]} is not a finite number")


def _finite(text: str) -> float:
    return number if math.isfinite(number := float(text)) else _refuse(text)


def _check(value: Any, depth: int) -> None:
    if isinstance(value, str):
        if len(value) > _LONGEST_TEXT:
            raise too_large(f"A text is longer than {_LONGEST_TEXT} characters. Use a list.")
        if _UNSTORABLE.search(value):
            raise bad_request("A text holds a NUL or half of a surrogate pair. Remove it.")
    elif isinstance(value, int) and abs(value) >= 1 << 63:
        raise bad_request("A whole number needs more than 64 bits. Write it with an exponent.")
    elif isinstance(value, dict | list):
        if depth > limits.JOB_NESTING:
            raise too_large(_TOO_DEEP)
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            _check(item, depth + 1)
