"""Reads a YAML or JSON job file, however an editor saved it."""

import codecs
import glob
import json
import os
import re
from contextlib import suppress
from typing import Any

import yaml

from resmooth import limits
from resmooth.errors import InputError

# Pasted from a word processor or a web page, these look like their plain twins.
_LOOKALIKES = "\u00a0\u202f\u2018\u2019\u201c\u201d"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "gbk", "cp932", "cp949", "big5")


class _Loader(yaml.SafeLoader):
    """Dates stay text (30 February exists in some calendars), and 010 or 1:30 are no numbers."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        _unique([(key.value, None) for key, _ in node.value if isinstance(key, yaml.ScalarNode)])
        for key, value in node.value:
            if value.tag.endswith(":null") and not value.value:  # `mask:` must not mean no mask.
                raise ValueError(f"line {key.start_mark.line + 1} gives '{key.value}' no value")
        return super().construct_mapping(node, deep)


def _number_or_text(loader: yaml.SafeLoader, node: Any) -> Any:
    if re.fullmatch(r"[-+]?(0|[1-9]\d{0,30})", node.value):
        return int(node.value)
    is_float = node.tag.endswith("float") and ":" not in node.value
    return loader.construct_yaml_float(node) if is_float else node.value


for _tag in ("int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _number_or_text)


def _unique(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    mapping = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"the key '{key}' is given twice")
        mapping[key] = value
    return mapping


def read_job_file(path: str) -> dict[str, Any]:
    text = _text(path)
    try:
        data = _parse(text)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(path, *_explain(error, text)) from None
    if not isinstance(data, dict):
        raise InputError(
            path, "it holds no keys and values", "Write lines such as `analysis: an/*.nc`"
        )
    return data


def _text(path: str) -> str:
    try:
        with open(path, "rb") as file:
            raw = file.read(limits.JOB_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(
            path, f"the job file cannot be read ({error.strerror})", "Check its path"
        ) from None
    if raw.startswith((b"CDF", b"\x89HDF")):
        raise InputError(
            path,
            "this is a NetCDF file, not a job file",
            "Pass it with --analysis, and put globs in quotes so that the shell leaves them alone",
        )
    if len(raw) > limits.JOB_FILE_BYTES:
        raise InputError(
            path,
            f"a job file may hold at most {limits.JOB_FILE_BYTES:,} bytes",
            "Use globs in place of long lists of files",
        )
    text: str | None
    try:
        text = codecs.decode(raw, json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        if (text := _in_a_code_page(raw, os.path.dirname(path))) is None:
            raise InputError(
                path, f"line {line} is in neither UTF-8 nor UTF-16", "Save the file as UTF-8"
            ) from None
    return _tidied(text)


def _tidied(text: str) -> str:
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")


def _in_a_code_page(raw: bytes, folder: str) -> str | None:
    """Nothing marks one, so all beyond ASCII must be in comments, or in names that exist."""

    def is_proven(value: Any) -> bool:
        if isinstance(value, dict | list):
            return all(
                map(is_proven, [*value, *value.values()] if isinstance(value, dict) else value)
            )
        if not (named := re.match(r".*[^\0-\x7f][^/#]*", str(value))):
            return True
        place = os.path.join(folder, os.path.expanduser(named[0]))
        return os.path.lexists(place) or any(glob.iglob(place))

    for page in ("utf-8", *_CODE_PAGES):
        with suppress(yaml.YAMLError, ValueError):
            if is_proven(_parse(text := _tidied(raw.decode(page, "replace")))):
                return text
    return None


def _parse(text: str) -> Any:
    if text.lstrip().startswith("{"):
        try:
            return _within_limits(json.loads(text, object_pairs_hook=_unique))
        except json.JSONDecodeError:
            pass  # YAML takes the comments and trailing commas that JSON does not.
        except RecursionError:
            raise _too_deep() from None
    text = re.sub(r"(?m)[ \t]+$", "", re.sub(r"(?m)^(\s*[\w-]+:)\t+", r"\1 ", text))
    depth = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > limits.JOB_NESTING:
            raise _too_deep()
    # Counted before construction, where merge keys would multiply aliases out.
    _within_limits(yaml.compose(text, _Loader))
    return yaml.load(text, _Loader)


def _too_deep() -> ValueError:
    return ValueError(f"it is nested more than {limits.JOB_NESTING} deep")


def _within_limits(root: Any) -> Any:
    pending, seen = [(root, 0)], 0
    while pending:
        value, depth = pending.pop()
        if depth > limits.JOB_NESTING:
            raise _too_deep()
        if isinstance(value, yaml.MappingNode):
            value = [item for _, item in value.value]
        elif isinstance(value, yaml.SequenceNode):
            value = value.value
        elif isinstance(value, dict):
            value = list(value.values())
        if isinstance(value, list):
            if (seen := seen + len(value)) > limits.JOB_VALUES:
                raise ValueError(f"it expands to more than {limits.JOB_VALUES:,} values")
            pending.extend((item, depth + 1) for item in value)
    return root


def _explain(error: Exception, text: str) -> tuple[str, str]:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return str(error).splitlines()[0], "Correct the file"
    number = error.problem_mark.line
    line = ([*text.split("\n"), ""])[number]
    remedy = "Correct that line"
    if "\t" in line:
        remedy = "Indent with spaces, not tabs"
    elif lookalike := re.search(f"[{_LOOKALIKES}]", text):
        at = text.count("\n", 0, lookalike.start()) + 1
        remedy = f"Retype the quotes and spaces of line {at} as plain ones"
    elif re.search(r"(?m)^\s*(//|```)", text):
        remedy = "Remove lines that start with // or ```; a comment starts with #"
    elif re.search(r"[:-]\s+[*\[]", line):
        remedy = "Put a glob that starts with * or [ in single quotes"
    elif "\\" in line:
        remedy = "Put a path with backslashes in single quotes"
    return f"line {number + 1} is not valid YAML or JSON ({error.problem})", remedy
