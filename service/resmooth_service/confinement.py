"""Keeps what a job reads inside the data folder, or under the URL prefixes that are allowed.

These checks open no NetCDF file, so the API runs them at submission. The worker runs them again,
since the folder may have changed by then, and adds those of `worker.admission`.
"""

import math
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from resmooth import storage
from resmooth.archive.finding.discovery import discover
from resmooth.errors import InputError, listing
from resmooth.options.source import Source
from resmooth_service.settings import Settings

_RELATIVE = "Give a path relative to the data folder, without '..'"


class Confinement:
    def __init__(self, settings: Settings) -> None:
        self.root, self.prefixes = settings.data, settings.allow_urls
        self._inside = os.path.join(self.root, "")
        self._private = None
        if settings.state.is_relative_to(settings.data):
            self._private = os.path.join(settings.state, "")

    def holds(self, path: str | Path) -> bool:
        real = os.path.join(os.path.realpath(path), "")
        return real.startswith(self._inside) and not (
            self._private and real.startswith(self._private)
        )

    def check_sources(self, sources: Iterable[Source], seconds: float = math.inf) -> None:
        """Spelling is always checked. What is on disk is checked until `seconds` have passed."""
        deadline = time.monotonic() + seconds
        patterns = dict.fromkeys(path for source in sources for path in source.paths)
        places = [self.locate(pattern) for pattern in patterns]
        for place in places:
            for path in () if storage.is_url(place) else self._reached_from(place):
                if time.monotonic() > deadline:
                    return
                self.require_inside(path)

    def locate(self, path: str) -> str:
        """Where a path or URL from a user leads, judged by its spelling alone."""
        path = storage.unchained(path)[1]
        if storage.is_url(path):
            self.require_allowed(path)
            return path
        parts = path.split("/")
        if path.startswith(("/", "~", "file:")) or ".." in parts or "::" in path or "\0" in path:
            raise InputError(path, "this is not a path within the data folder", _RELATIVE)
        if parts.count("**") > 1:
            raise InputError(path, "it has more than one **", "Use one; it matches any depth")
        return os.path.join(self.root, path)

    def require_allowed(self, url: str) -> None:
        prefix = next((one for one in self.prefixes if f"{url}/".startswith(one)), None)
        rest = url[len(prefix or "") :]
        while (plain := unquote(rest)) != rest:
            rest = plain
        # fsspec reads "::" as a chain of URLs, and servers resolve ".." and backslashes.
        if prefix is None or re.search(r"::|\\|[\x00-\x1f]|(^|/)\.\.($|[/?#;])", rest):
            raise InputError(
                storage.without_secrets(url),
                "this URL is not under a prefix that the service may read",
                f"Use a file in the data folder, or ask the operator to allow it (now allowed: "
                f"{listing(map(storage.without_secrets, self.prefixes))})",
            )

    def require_inside(self, path: str) -> None:
        if self.holds(path):
            return
        # Name only the step that leads out, and nothing that lies beyond it.
        steps = [*reversed(Path(path).parents), Path(path)]
        within = (step for step in steps if step.is_relative_to(self.root))
        way_out = next((step for step in within if not self.holds(step)), None)
        raise InputError(
            self.label(str(way_out)) if way_out else os.path.basename(path),
            "it leads out of the data folder",
            "Use files inside it, or ask the operator to put these there",
        )

    def label(self, path: str) -> str:
        return storage.without_secrets(path).removeprefix(self._inside)

    def links_in(self, store: str) -> Iterator[str]:
        """Every folder and link in a Zarr store. Judge each before asking for the next."""
        folders, seen = [store], set()
        while folders:
            yield (folder := folders.pop())
            if (real := os.path.realpath(folder)) in seen:
                continue
            seen.add(real)
            with suppress(OSError), os.scandir(folder) as entries:  # The core says what is wrong.
                for entry in entries:
                    if entry.is_dir():
                        folders.append(entry.path)
                    elif entry.is_symlink():
                        yield entry.path

    def _reached_from(self, pattern: str) -> Iterator[str]:
        yield pattern  # Its fixed part, before anything beyond a link is listed.
        try:
            matches = discover(Source.model_construct(path=pattern))
        except InputError:
            return  # A bad archive fails the job, in the command line's words.
        for match in matches:
            yield from self.links_in(match) if os.path.isdir(match) else [match]
