"""Decides which variables are smoothed, and what each is called in every source."""

from resmooth.archive.conventions import coordinates, quantities
from resmooth.archive.conventions.decoding import is_packed
from resmooth.archive.conventions.systems import matches
from resmooth.archive.finding.sources import Files, Sources
from resmooth.errors import InputError, listing, nearest
from resmooth.options.convention import Convention

_UNCERTAINTY_SUFFIXES = ("_sd", "_std", "_spread", "_var", "_variance")
_PATTERNS = {
    "increments": ("{}_inc", "{}_incr", "{}_increment", "inc_{}"),
    "forecast": ("{}_forecast", "{}_background"),
    "analysis_sd": ("{}_analysis_sd", "{}_sd", "{}_std", "{}_spread"),
    "forecast_sd": ("{}_forecast_sd", "{}_sd", "{}_std", "{}_spread"),
    "analysis_variance": ("{}_analysis_variance", "{}_variance", "{}_var"),
    "forecast_variance": ("{}_forecast_variance", "{}_variance", "{}_var"),
    "variance_increments": ("{}_variance_increment",),
}
_BY_NAME = "Name the variables after each path, as in 'file.nc#name,name'; they pair by position"

Choice = dict[str, tuple[Files, str]]
"""For one smoothed variable: each role's files, and the name in them."""


def choose_fields(
    sources: Sources, uncertainty: bool, member_dim: str | None = None
) -> tuple[list[Choice], dict[str, str]]:
    """What is smoothed, and why each other field of the analysis is not."""
    by_role, convention = sources.by_role, sources.convention
    for files in by_role.values():
        require_names(files)
    analysis = by_role["analysis"]
    role = "increments" if "increments" in by_role else "forecast"
    partner = by_role[role]
    shared = analysis.same_data_as(partner)
    reasons = _reasons_to_leave_out(analysis, convention, member_dim)
    for name in convention.not_increments if role == "increments" else ():
        if name in reasons:
            reasons[name] = f"its namesake in {convention.name} increment files is a state"

    def partner_of(name: str) -> str | None:
        return _counterpart(name, partner, role, convention, shared)

    names = list(analysis.source.names)
    if names:
        reasons = {name: "not named in the job" for name in reasons if name not in names}
    elif partner.source.names:
        for wanted in partner.source.names:
            owners = [
                name for name, why in reasons.items() if not why and partner_of(name) == wanted
            ]
            if len(owners) != 1:
                raise InputError(
                    analysis.source.label,
                    f"no one variable belongs with '{wanted}' (it has {listing(reasons)})",
                    _BY_NAME,
                )
            names += owners
        reasons = {name: "not named in the job" for name in reasons if name not in names}
    else:
        names = [name for name, why in reasons.items() if not why and partner_of(name)]
        taken = {*names, *(partner_of(name) for name in names if shared)}
        reasons = {n: why or f"not in the {role}" for n, why in reasons.items() if n not in taken}
    if not names:
        raise InputError(
            partner.source.label,
            f"none of its variables ({_contents(partner)}) pairs with one of the "
            f"analysis ({listing(reasons)})" + (", which is the same data" if shared else ""),
            _BY_NAME,
        )
    if len(set(names)) < len(names):
        raise InputError(analysis.source.label, "a variable is named twice", "Name each once")

    choices = []
    for position, name in enumerate(names):
        other = partner.source.names[position] if partner.source.names else partner_of(name)
        if other is None or (shared and other == name):
            cause = (
                f"'{name}' is the analysis itself"
                if other
                else f"nothing in it pairs with '{name}' (it has {_contents(partner)})"
            )
            raise InputError(partner.source.label, cause, _BY_NAME)
        if role == "increments" and other in convention.not_increments:
            raise InputError(
                partner.source.label,
                f"'{other}' in {convention.name} increment files is a state, not an increment",
                "Leave it out, or give --convention none if yours is an increment",
            )
        if quantities.declared_kind(analysis.variables[name]) == quantities.FLAG:
            raise InputError(
                analysis.source.label,
                f"'{name}' is {quantities.FLAG}, and a sum of such codes means nothing",
                "Leave it out; --copy-unsmoothed copies it as it is",
            )
        choice = {"analysis": (analysis, name), role: (partner, other)}
        if uncertainty:
            choice |= _uncertainty(sources, choice, position, len(names))
        if mask := by_role.get("mask"):
            choice["mask"] = mask, companion_name(mask, "mask", name, position, len(names))
        choices.append(choice)
    given = [key for key in by_role if key not in ("analysis", role, "mask")]
    if uncertainty and given and not any(given[0] in choice for choice in choices):
        raise InputError(
            by_role[given[0]].source.label,
            f"no uncertainty was found for {listing(names)}",
            _BY_NAME,
        )
    used = {
        name
        for choice in choices
        for files, name in choice.values()
        if files.entries[0] in analysis.entries[:1]
    }
    return choices, {name: why for name, why in reasons.items() if name not in used}


def require_names(files: Files) -> None:
    for name in files.source.names:
        if name not in files.variables:
            close = nearest(name, data_variables(files))
            raise InputError(
                files.source.label,
                f"there is no variable '{name}' (it has {_contents(files, 30)})",
                f"Write '{close}' if you meant that" if close else "Name one of those",
            )
        if files.variables[name].dtype.kind not in "fiub":
            raise InputError(files.source.label, f"'{name}' is not numeric", "Name a field")


def _contents(files: Files, most: int = 12) -> str:
    inner = files.entries[0].header.groups
    hint = f"; name those of the groups {listing(inner)} as in '#group/name'" if inner else ""
    return listing(data_variables(files), most) + hint


def data_variables(files: Files) -> list[str]:
    """Everything but coordinates and what describes them."""
    described = {
        name
        for one in files.variables.values()
        for name in coordinates.referred_to(
            one, ("coordinates", "bounds", "climatology", "grid_mapping", "time_avg_info")
        )
    }
    time_name = files.source.time and files.source.time.variable
    return [
        name
        for name, one in files.variables.items()
        if one.dims
        and name not in (*described, time_name)
        and not (
            coordinates.locates_points(one) or coordinates.is_time(one) or coordinates.is_text(one)
        )
    ]


def _reasons_to_leave_out(
    files: Files, convention: Convention, member_dim: str | None
) -> dict[str, str]:
    """For each data variable, why it is not smoothed by default, or an empty text."""
    names = data_variables(files)
    time_name = files.source.time.variable if files.source.time else None
    static = set()
    for layout in files.layouts:
        along = coordinates.time_dims(layout, time_name)
        timed = {name for name in names if name in layout and along & set(layout[name].dims)}
        static |= set(layout) - timed if timed else set()
    mean_suffix = (
        convention.spread.rename[0] if convention.spread and convention.spread.rename else None
    )

    def reason(name: str) -> str:
        variable = files.variables[name]
        if name in static:
            return "does not vary in time"
        if variable.dtype.kind != "f" and not is_packed(variable):
            return "neither floating-point nor packed"
        if kind := quantities.likely_kind(variable):
            return kind
        if matches([name], convention.leave_out):
            return f"not a state in the {convention.name} convention"
        if member_dim:
            return "" if member_dim in variable.dims else "has no members"
        if mean_suffix and name + mean_suffix in names:
            return f"the members of '{name}{mean_suffix}'"
        for suffix in _UNCERTAINTY_SUFFIXES:
            stem = name.removesuffix(suffix)
            if stem != name and {stem, f"{stem}_mean"} & set(names):
                return "an uncertainty, not a state"
        return ""

    return {name: reason(name) for name in names}


def _counterpart(
    name: str, files: Files, role: str, convention: Convention, shared: bool
) -> str | None:
    stems = dict.fromkeys([name, name.removesuffix("_mean")])
    candidates = [pattern.format(stem) for pattern in _PATTERNS[role] for stem in stems]
    if role in ("increments", "forecast"):
        candidates = [
            key for key, owners in convention.pairs.items() if name in owners
        ] + candidates
    if not shared:
        candidates.append(name)
    return next((candidate for candidate in candidates if candidate in files.variables), None)


def _uncertainty(sources: Sources, choice: Choice, position: int, count: int) -> Choice:
    name = choice["analysis"][1]
    given = {
        role: files for role, files in sources.by_role.items() if role not in (*choice, "mask")
    }
    found: dict[str, tuple[Files, str] | None] = {}
    for role, files in given.items():
        if files.source.names:
            if len(files.source.names) != count:
                raise InputError(
                    files.source.label,
                    f"it names {len(files.source.names)} variables for {count} being smoothed",
                    _BY_NAME,
                )
            found[role] = files, files.source.names[position]
        else:
            shared = any(files.same_data_as(other) for other, _ in choice.values())
            other = _counterpart(name, files, role, sources.convention, shared)
            found[role] = (files, other) if other else None
    if not given and "forecast" in choice and (spread := sources.convention.spread):
        for role in ("analysis", "forecast"):
            found[f"{role}_{spread.kind}"] = sources.stored_spread(role, choice[role][1])
    complete = {role: place for role, place in found.items() if place}
    if len(complete) < len(found):
        lacking = listing(role.replace("_", " ") for role in found if role not in complete)
        sources.notes.append(f"{name}: no uncertainty is written, as no {lacking} was found")
        return {}
    if complete:
        (one, one_name), (two, two_name) = complete.values()
        if one_name == two_name and one.same_data_as(two):
            raise InputError(
                one.source.label, f"'{one_name}' would be both {' and '.join(complete)}", _BY_NAME
            )
    return complete


def companion_name(
    files: Files, kind: str, field: str, position: int, count: int, required: bool = True
) -> str:
    """The variable in a mask or decay file that goes with a field."""
    names = files.source.names
    if len(names) in (1, count):
        return names[position if len(names) > 1 else 0]
    present = data_variables(files)
    if not required:
        return field
    for candidates in (
        [name for name in present if name in (f"{field}_{kind}", f"{kind}_{field}")],
        [name for name in present if kind in name.lower()],
        [name for name in present if name == field and kind != "mask"],
        present,
    ):
        if len(candidates) == 1 and not names:
            return candidates[0]
    raise InputError(
        files.source.label,
        f"it is not clear which variable is the {kind} for '{field}' (it has "
        f"{listing(present, 30)})",
        "Name one after the path, as in 'file.nc#name', or one for each smoothed variable",
    )
