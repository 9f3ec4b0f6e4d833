"""Which values a quality flag rules out."""

import re

import numpy as np

from resmooth.archive.conventions.decoding import numbers
from resmooth.archive.formats.container import Variable
from resmooth.errors import InputError
from resmooth.observations.readers.table import Table

_USABLE = (0, 1, 2, 5, 7, 8)
"""Argo's and OceanSITES's: unchecked, good, probably good, changed, nominal, interpolated."""
_BAD = re.compile(
    r"bad|fail|missing|suspect|question|doubt|reject|invalid|poor|worst|low_qual|no_data|not_good"
    r"|not_used|unaccept|spike|out_?(side|of|lier)|erron"
)
_GOOD = re.compile(r"good|pass|accept|best|valid|excellent|^ok$")
_NEUTRAL = re.compile(r"no_q|not_eval|unknown|unchecked|changed|nominal|interpolated|estimated")
_WORDS = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}
_UNKNOWN_WORD = -1


def codes_of(texts: np.ndarray) -> np.ndarray:
    distinct, inverse = np.unique(texts, return_inverse=True)
    codes = np.array([_code(str(text).strip().lower()) for text in distinct], float)
    return codes[inverse].reshape(texts.shape)


def _code(text: str) -> float:
    try:
        return float(text.replace(",", ".") or "nan")
    except ValueError:
        word = text.replace(" ", "_")
        known = 4 if _BAD.search(word) else 2 if _GOOD.search(word) else _UNKNOWN_WORD
        return np.nan if word in ("na", "n/a", "null", "none", "-") else _WORDS.get(word, known)


def is_quality_flag(column: Variable) -> bool:
    """For a variable that the values name as ancillary, which may as well be an error or a mode."""
    meanings = column.text("flag_meanings").lower().split()
    return (
        any(_BAD.search(word) or _GOOD.search(word) for word in meanings)
        or re.search(r"(^|_)qc$", column.name, re.I) is not None
    )


def are_bad(table: Table, name: str, codes: np.ndarray, *, of_values: bool) -> np.ndarray:
    """A flag that is missing rules nothing out."""
    column, given = table.columns[name], table.source.good_flags
    if table.source.flags == "ignore":
        return np.zeros(len(codes), bool)
    if given and of_values:
        return ~np.isin(codes, given) & ~np.isnan(codes)
    meanings = column.text("flag_meanings").lower().split()
    masks, values = (numbers(column.attrs.get(key)) for key in ("flag_masks", "flag_values"))
    if masks and len(masks) == len(meanings):
        bits, bad = np.nan_to_num(codes).astype(np.int64), np.zeros(len(codes), bool)
        # A variable of tests sets a bit for each that failed, whatever it calls them.
        is_judged = any(_BAD.search(word) or _GOOD.search(word) for word in meanings)
        all_fail = not is_judged and re.search("qc|qual", name, re.I)
        for at, (mask, word) in enumerate(zip(masks, meanings, strict=True)):
            if all_fail or _BAD.search(word):
                bad |= bits & int(mask) == int(values[at] if len(values) == len(masks) else mask)
        return bad
    usable: list[float] = list(_USABLE)
    if values and len(values) == len(meanings):
        sound = {v: word for v, word in zip(values, meanings, strict=True) if not _BAD.search(word)}
        usable = list(sound)
        if any(map(_GOOD.search, sound.values())):
            usable = [v for v, word in sound.items() if _GOOD.search(word) or _NEUTRAL.search(word)]
    elif not column.text("conventions") and column.dtype.kind != "S" and _is_unclear(codes):
        usable = list(given)
        if not usable:
            raise InputError(
                table.label,
                f"nothing says which of the flags in '{name}' mean good",
                "Give the source's `good_flags`, such as [0] or [1], or set its `flags` to ignore",
            )
    return ~np.isin(codes, usable) & ~np.isnan(codes)


def _is_unclear(codes: np.ndarray) -> bool:
    """Of 0 and 1 either may be the good one, unless a 4 or a 9 shows the scale to be Argo's."""
    seen = set(np.unique(codes[~np.isnan(codes)]))
    return ({0, 1} <= seen and not {4, 9} & seen) or not seen <= set(range(10))
