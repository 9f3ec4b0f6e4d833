"""What every part of a job shares: no unknown keys, and errors in plain words."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from resmooth.errors import InputError, listing, nearest


def _summary_only(schema: dict[str, Any]) -> None:
    schema["description"] = schema.get("description", "").partition("\n\n")[0]


class Model(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, json_schema_extra=_summary_only
    )

    @classmethod
    def _expand(cls, value: Any) -> Any:
        """Turn a short spelling into the full mapping."""
        return value

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        value = cls._expand(value)
        for key in value if isinstance(value, Mapping) else ():
            if key not in cls.model_fields:
                close = nearest(str(key), cls.model_fields)
                hint = f"did you mean '{close}'?" if close else listing(cls.model_fields, 40)
                raise ValueError(f"unknown key '{key}' ({hint})")
        return value


def option(placeholder: str, description: str, default: Any = None, **limits: Any) -> Any:
    """A job's key. `placeholder` stands for its value in --help, and is empty for a flag."""
    shown: dict[str, Any] = {"x-placeholder": placeholder}
    return Field(default, description=description, json_schema_extra=shown, **limits)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def as_names(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value


Names = Annotated[tuple[str, ...], BeforeValidator(as_names)]
Whole = Annotated[int, BeforeValidator(not_boolean)]


def refusal(where: str, error: ValidationError) -> InputError:
    problems: dict[str, str] = {}
    for problem in error.errors():
        # Pydantic puts the branch of a union into the location; users typed only the keys.
        keys = (part for part in problem["loc"] if str(part).isidentifier())
        key = ".".join(str(part) for part in keys if part not in ("str", "int", "float", "bool"))
        text = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "missing":
            text = "is required"
        elif problem["type"] != "value_error":
            text = f"{text[0].lower()}{text[1:]}, not {repr(problem['input'])[:60]}"
        problems.setdefault(key, f"{key}: {text}" if key else text)
    cause = "; ".join(list(problems.values())[:5])
    return InputError(where, cause, "Correct the job; `resmooth smooth --help` lists the options")
