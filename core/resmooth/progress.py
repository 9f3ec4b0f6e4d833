"""How long-running steps tell a front end where they are."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with (stage, done, total), possibly from several threads. Raising stops the run."""


def silent(stage: str, done: int, total: int) -> None:
    """The progress callback of a caller that wants none."""
