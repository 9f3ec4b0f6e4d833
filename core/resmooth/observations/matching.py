"""Which of a file's quantities observes which smoothed variable."""

from resmooth.archive.archive import Field
from resmooth.archive.finding.observation_files import ObservationFile
from resmooth.errors import InputError, listing
from resmooth.observations.batch import Quantity, Reader
from resmooth.observations.meanings import AIR_SURFACE, families, kinds_of
from resmooth.observations.readers.table import plain_name

Pairs = list[tuple[Quantity, int]]
_ANY_VALUE = ("value", "values", "obs", "observation", "observed")
_EXPLICITLY = "Say which is which after the path, as in 'observations.nc#thetao=TEMP'"


def field_kinds(field: Field) -> frozenset[str]:
    return kinds_of(field.name, field.analysis.first_view.variable.text("standard_name"))


def match(fields: list[Field], file: ObservationFile, reader: Reader) -> Pairs:
    """Each quantity to read, with its field's number. A name that the file lacks is passed over."""
    names, numbers = file.source.names, {field.name: n for n, field in enumerate(fields)}
    if not names:
        # Where observations are stored beside the analysis, that is not one of them.
        held = {one.name for one in reader.quantities}
        own = {one.name for one in fields if one.name in held and _is_stored_in(one, file.path)}
        others = [one for one in reader.quantities if one.name not in own]
        return _guessed(fields, others, reader.has_types, file.label)
    if len(names) == len(fields) and not any("=" in name for name in names):
        names = tuple(f"{field.name}={name}" for field, name in zip(fields, names, strict=True))
    pairs, loose = [], []
    for name in names:
        variable, _, column = (part.strip() for part in name.rpartition("="))
        if variable and variable not in numbers:
            raise InputError(
                file.source.label,
                f"'{name}' names '{variable}', but the smoothed variables are {listing(numbers)}",
                "Write the variable first and the column second, as in '#thetao=TEMP'",
            )
        if (quantity := _named(reader.quantities, column)) and variable:
            pairs.append((quantity, numbers[variable]))
        elif quantity:
            loose.append(quantity)
    pairs += _guessed(fields, loose, True, file.label)
    if left := [one.name for one in loose if all(one != paired for paired, _ in pairs)]:
        raise InputError(
            file.label, f"nothing tells which of {listing(numbers)} '{left[0]}' is", _EXPLICITLY
        )
    return list(dict.fromkeys(pairs))


def _is_stored_in(field: Field, path: str) -> bool:
    return any(entry.path == path for entry in field.analysis.entries)


def _named(quantities: list[Quantity], name: str) -> Quantity | None:
    exact = (one for one in quantities if name in (one.name, one.alias))
    return next(exact, None) or next((one for one in quantities if _is_called(one, name)), None)


def _is_called(quantity: Quantity, name: str) -> bool:
    return plain_name(name)[0] in (plain_name(quantity.name)[0], quantity.alias.lower())


def _rank(quantity: Quantity, field: Field, is_alone: bool) -> tuple[int, int] | None:
    """Lower is surer. None if the quantity does not observe the field."""
    kinds = field_kinds(field)
    standard_name = field.analysis.first_view.variable.text("standard_name")
    related = families(kinds) & families(quantity.kinds)
    if _is_called(quantity, field.name):
        differ = standard_name and quantity.standard_name and kinds and quantity.kinds
        return None if differ and not related else (0, quantity.name != field.name)
    if is_alone and quantity.name.lower() in _ANY_VALUE:
        return 1, _ANY_VALUE.index(quantity.name.lower())
    if kinds & quantity.kinds or (standard_name and standard_name == quantity.standard_name):
        same = bool(standard_name) and standard_name == quantity.standard_name
        # A profile suits the field with levels, even if one without has the same standard name.
        return 2, 4 * (not kinds & quantity.kinds) + 2 * (not same) + (len(kinds) > 1)
    if quantity.kinds <= AIR_SURFACE and field.level_axis is not None:
        related = set()  # Unlike the sea's top level, the air's lowest is far from the surface.
    if related or (is_alone and "state" in quantity.kinds):
        return 3, len(kinds)
    return None


def _guessed(fields: list[Field], quantities: list[Quantity], several: bool, label: str) -> Pairs:
    """Each quantity goes to its surest field, and unless `several` a field takes its surest."""
    ranks = {
        (quantity, number): rank
        for quantity in quantities
        for number, field in enumerate(fields)
        if (rank := _rank(quantity, field, len(fields) == 1))
    }
    doubts = []
    for side in (0,) if several else (0, 1):
        kept = {}
        for pair, rank in ranks.items():
            rivals = [one for one in ranks if one[side] == pair[side] and ranks[one] <= rank]
            if len(rivals) == 1:
                kept[pair] = rank
            elif all(ranks[one] == rank for one in rivals):
                doubts.append(f"'{pair[0].name}' could be '{fields[pair[1]].name}'")
        ranks = kept
    if doubts and not ranks:
        raise InputError(label, listing(doubts), _EXPLICITLY)
    return list(ranks)
