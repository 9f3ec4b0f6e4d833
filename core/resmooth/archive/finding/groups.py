"""Presents groups, and what describes them in other groups, as one flat file."""

import functools
import posixpath
import re
from dataclasses import replace
from typing import Any

from resmooth.archive.conventions import coordinates, descriptions
from resmooth.archive.formats.container import Container, Header, Variable
from resmooth.errors import InputError, listing
from resmooth.options.source import Source

Places = tuple[str, ...]
"""Paths of variables within a file. One that ends in / stands for all in that group."""
_POSITION = re.compile(r"\w+_(lat|lon|latitude|longitude)", re.I)


def places_in(source: Source) -> Places:
    """Empty if the source takes only from the root."""
    places = tuple(name.lstrip("/") for name in source.names)
    if len({place.endswith("/") for place in places}) > 1:
        cause = "it names both whole groups and variables"
        raise InputError(source.label, cause, "Name each variable, as in 'file#group/name'")
    return places if any("/" in place for place in places) else ()


def flat_names(places: Places) -> dict[str, str]:
    """A variable goes by its own name, with its group's in front if another has that too."""
    named = [place for place in places if not place.endswith("/")]
    own = [posixpath.basename(place) for place in dict.fromkeys(named)]
    return {
        place: place.replace("/", "_") if own.count(name) > 1 else name
        for place, name in zip(dict.fromkeys(named), own, strict=True)
    }


def flattened(source: Source) -> Source:
    places = places_in(source)
    names = flat_names(places)
    flat = [names[place] for place in places if place in names]
    own = flat if places else [name.lstrip("/") for name in source.names]
    return source.model_copy(update={"names": tuple(own)})


def flat_header(container: Container, places: Places) -> Header:
    tree, names = _Tree(container), flat_names(places)
    needed: dict[str, Variable] = {}
    others: dict[str, Variable] = {}
    attrs, unlimited, sizes = dict[str, Any](), frozenset[str](), dict[str, int]()
    for group in dict.fromkeys(posixpath.dirname(place) for place in places):
        for header in map(tree.header, reversed(_lineage(group))):
            attrs |= header.attrs
            unlimited |= header.unlimited
        seen = tree.seen_from(group)
        own = {n for n, one in seen.items() if posixpath.dirname(one.key) == group}
        wanted = [n for n in seen if n in own and (seen[n].key in names or f"{group}/" in places)]
        describing = [name for name, one in seen.items() if _describes(one)]
        essential = descriptions.followed([*wanted, *describing], seen)
        for name, one in seen.items():
            if name not in essential:
                others |= {name: one} if name in own else {}
                continue
            one = replace(one, name=names.get(one.key, name))
            earlier = needed.setdefault(one.name, one)
            if not (_fits(one, sizes) and _is_same(container, earlier, one)):
                raise InputError(
                    container.label,
                    f"the groups named have different grids or times, as '{one.key}' shows",
                    "Smooth them in separate runs",
                )
    # Nothing else may stand in for a variable that was named and is not there.
    found = {n: one for n, one in others.items() if _fits(one, sizes)} | needed
    named = {name: place for place, name in names.items()}
    found = {name: one for name, one in found.items() if named.get(name, one.key) == one.key}
    return Header(tree.header("").format, found, unlimited, attrs)


def _lineage(group: str) -> list[str]:
    """It and those above it, the nearest first."""
    return [group, *_lineage(posixpath.dirname(group))] if group else [""]


def _describes(one: Variable) -> bool:
    return coordinates.locates_points(one) or coordinates.is_time(one) or coordinates.is_text(one)


def _is_dated(one: Variable) -> bool:
    return coordinates.is_time(one) and " since " in one.text("units")


def _with_positions(field: Variable, seen: dict[str, Variable]) -> Variable:
    """Plain HDF5 may tie its positions to a field by nothing but their shape."""
    above = posixpath.dirname(field.key)
    names = [
        name
        for name, one in seen.items()
        if _POSITION.fullmatch(name)
        and posixpath.dirname(one.key) != above
        and one.dims
        and set(one.dims) <= set(field.dims)
    ]
    if len(names) != 2 or "coordinates" in field.attrs:
        return field
    return replace(field, attrs=field.attrs | {"coordinates": " ".join(names)})


def _fits(one: Variable, sizes: dict[str, int]) -> bool:
    """If it does, its dimensions are noted."""
    own = dict(zip(one.dims, one.shape, strict=True))
    if fits := all(sizes.get(dim, size) == size for dim, size in own.items()):
        sizes |= own
    return fits


def _is_same(container: Container, ours: Variable, theirs: Variable) -> bool:
    return ours.key == theirs.key or (
        (ours.dims, ours.text("units")) == (theirs.dims, theirs.text("units"))
        and container.fingerprint(ours) == container.fingerprint(theirs)
    )


class _Tree:
    def __init__(self, container: Container) -> None:
        self.container, self.header = container, functools.cache(self._header)

    def _header(self, group: str) -> Header:
        parent, name = posixpath.split(group)
        if group and name not in (known := self.header(parent).groups):
            raise InputError(
                self.container.label,
                f"there is no group '{group}' (beside it are {listing(known)})",
                "Correct the name after the #",
            )
        return self.container.header(group)

    def seen_from(self, group: str) -> dict[str, Variable]:
        """By CF's rule, a name means the nearest variable above that has it."""
        seen: dict[str, Variable] = {}
        sizes: dict[str, int] = {}
        for above in _lineage(group):
            variables = self.header(above).variables
            # What lies along an axis that a nearer group has replaced describes other points.
            replaced = {n for n in variables if n in seen and seen[n].dims == (n,)}
            has_time = any(map(_is_dated, seen.values()))
            for name, one in variables.items():
                is_other_time = has_time and coordinates.is_time(one) and name not in sizes
                is_hidden = name in seen or is_other_time or not replaced.isdisjoint(one.dims)
                if not is_hidden and _fits(one, sizes):
                    seen[name] = one
        self._follow_paths(seen, sizes, group)
        seen = {name: _without_phony_dims(one, sizes) for name, one in seen.items()}
        return {name: _with_positions(one, seen) for name, one in seen.items()}

    def _follow_paths(self, seen: dict[str, Variable], sizes: dict[str, int], group: str) -> None:
        """Brings in what attributes name by a path, as in `coordinates = "/grid/lat"`."""
        pending, own = list(seen), self.header(group).variables
        for name in pending:  # The list grows as it is read.
            one, attrs = seen[name], {}
            for key in (key for key in coordinates.REFERRING_ATTRIBUTES if "/" in one.text(key)):
                words = one.text(key).split()
                for at, word in enumerate(words):
                    other = self._at(posixpath.dirname(one.key), word) if "/" in word else None
                    if (
                        other
                        and own.get(other.name, other).key == other.key
                        and _fits(other, sizes)
                    ):
                        if other.name not in seen or seen[other.name].key != other.key:
                            seen[other.name] = other
                            pending += [other.name] * (pending.count(other.name) < 2)
                        words[at] = other.name
                attrs[key] = " ".join(words)
            seen[name] = replace(one, attrs=one.attrs | attrs)

    def _at(self, group: str, path: str) -> Variable | None:
        folder, name = posixpath.split(posixpath.normpath(posixpath.join("/", group, path)))
        try:
            return self.header(folder.lstrip("/")).variables.get(name)
        except InputError:
            return None


def _without_phony_dims(one: Variable, sizes: dict[str, int]) -> Variable:
    """Plain HDF5 has no dimensions. Libraries number them group by group; here size names them."""
    dims = list(one.dims)
    for axis, size in enumerate(one.shape):
        if dims[axis].startswith("phony_dim_"):
            real = [d for d, n in sizes.items() if n == size and not d.startswith("phony_dim_")]
            is_plain = len(real) == 1 == one.shape.count(size) and real[0] not in dims
            repeat = one.shape[:axis].count(size)
            dims[axis] = real[0] if is_plain else f"dim_{size}" + f"_{repeat + 1}" * bool(repeat)
    return replace(one, dims=tuple(dims))
