"""Runs experiments by name."""

import os
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

from resmooth.errors import InputError, ResmoothWarning, listing, nearest
from resmooth.progress import Progress, silent
from resmooth.reference.checks import require, whole
from resmooth.validation import (
    archives,
    cosme2012,
    dapper,
    dong2023,
    gains,
    kalnay2011,
    krysta2009,
    raboudi2021,
)
from resmooth.validation.measurement import Measurement
from resmooth.validation.trial import Length, Trial

EXPERIMENTS: dict[str, Callable[[Trial], None]] = {
    "dong2023": dong2023.run,
    "cosme2012": cosme2012.run,
    "dapper": dapper.run,
    "raboudi2021": raboudi2021.run,
    "kalnay2011": kalnay2011.run,
    "krysta2009": krysta2009.run,
    "archives": archives.run,
    "gains": gains.run,
}
"""By name. An experiment is a function that reports its figures to the `Trial` it is given."""


def validate(
    name: str | None = None,
    *,
    quick: bool = False,
    published_length: bool = False,
    seed: int = 0,
    figures: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> list[Measurement]:
    """Run one experiment, or all of them, and return what was measured.

    Args:
        name: A key of `EXPERIMENTS`, or None for all.
        quick, published_length: Shorten the runs to seconds, or else lengthen them to the papers'.
        seed: A whole number from 0, which fixes every random number.
        figures: A folder for charts, made if it is missing. None draws none.
        progress: Called with (stage, done, total). An exception from it stops the run.

    Example:
        >>> from resmooth.validation import validate
        >>> all(one.passed for one in validate("cosme2012", quick=True))
        True
    """
    if name is not None and name not in EXPERIMENTS:
        guess = nearest(name, EXPERIMENTS)
        choices = f"Choose from {listing(EXPERIMENTS)}"
        remedy = f"Did you mean {guess}? {choices}" if guess else choices
        raise InputError("validate", f"there is no experiment '{name}'", remedy)
    cause = "runs cannot be both quick and of the published length"
    require(not (quick and published_length), "validate", cause, "Ask for one of them")
    length: Length = "quick" if quick else "published" if published_length else "default"
    seed, folder = whole("seed", seed, 0), None if figures is None else _folder(Path(figures))
    measurements = []
    for one in list(EXPERIMENTS) if name is None else [name]:
        with tempfile.TemporaryDirectory(prefix="resmooth-") as scratch, warnings.catch_warnings():
            # Runs that blow up are counted in the measurements themselves.
            warnings.filterwarnings("ignore", ".* runs blew up", ResmoothWarning)
            trial = Trial(one, length, seed, progress or silent, Path(scratch), folder)
            EXPERIMENTS[one](trial)
        measurements += trial.measurements
    return measurements


def _folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = f"it cannot be made a folder ({error.strerror})"
        raise InputError(str(path), cause, "Name another folder for the figures") from None
    return path
