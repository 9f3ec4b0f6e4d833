"""--help shows what to type, and not Python's types, as newer typers do by themselves."""

from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup


class _Placeholders:
    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for one in parameters:
            if isinstance(one, TyperArgument) or one.is_flag:
                vars(one)["display_type_rich"] = _nothing
        return parameters


def _nothing(ctx: Any) -> None:
    """A flag takes no value, and an argument's name is its placeholder."""


class Command(_Placeholders, TyperCommand):
    pass


class Group(_Placeholders, TyperGroup):
    pass
