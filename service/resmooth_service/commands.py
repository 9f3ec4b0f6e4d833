"""`resmooth serve`, `worker`, `token` and `migrate`. Imports are lazy, so that --help is quick."""

import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from resmooth.cli import terminal
from resmooth.errors import InputError
from resmooth_service.settings import OPTIONS, Settings, flag, variable

if TYPE_CHECKING:
    from resmooth_service.store.tokens import Tokens

__all__ = ["migrate", "serve", "token", "worker"]

Command = TypeVar("Command", bound=Callable[..., None])
_EXTRA = ("alembic", "fastapi", "fastapi_swagger", "prometheus_client", "sqlalchemy", "uvicorn")


def _takes_settings(group: str) -> Callable[[Command], Command]:
    """Show typer a group's settings in place of the command's `**options`."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        *parameters, _ = signature.parameters.values()
        for name, option in OPTIONS.items():
            if group in option.commands:
                shown = typer.Option(
                    flag(name),
                    envvar=variable(name),
                    metavar=option.placeholder,
                    help=option.help,
                    show_default=bool(option.default),
                )
                kind, annotation = inspect.Parameter.KEYWORD_ONLY, Annotated[str | None, shown]
                parameters.append(
                    inspect.Parameter(name, kind, default=option.default, annotation=annotation)
                )
        vars(command)["__signature__"] = signature.replace(parameters=parameters)
        command.__annotations__ = {one.name: one.annotation for one in parameters}
        return command

    return decorate


@contextmanager
def _configured(options: dict[str, Any]) -> Iterator[Settings]:
    with terminal.reporting_errors():
        if missing := [name for name in _EXTRA if find_spec(name) is None]:
            raise InputError(
                "the service",
                f"it needs {', '.join(missing)}",
                "Install resmooth's `service` extra: pip install '.[service]' in its source folder",
            )
        from resmooth_service.store.database import reporting_outage

        with reporting_outage():
            yield Settings.parse(**options)


@_takes_settings("serve")
def serve(
    with_worker: Annotated[
        bool,
        typer.Option(
            "--worker/--no-worker", envvar="RESMOOTH_WORKER", help="Also run the jobs here."
        ),
    ] = True,
    **options: Any,
) -> None:
    """Serve the job API and the web page. RESMOOTH_TOKEN sets a first token.

    \b
    resmooth serve --data /archive --state /var/lib/resmooth
    """
    with _configured(options) as settings:
        from resmooth_service.running import run_server

        run_server(settings, with_worker, os.environ.pop("RESMOOTH_TOKEN", ""))


@_takes_settings("worker")
def worker(**options: Any) -> None:
    """Run jobs from the service's queue. SIGTERM hands them back."""
    with _configured(options) as settings:
        from resmooth_service.running import run_worker

        run_worker(settings)


@_takes_settings("migrate")
def migrate(**options: Any) -> None:
    """Create the service's tables, or bring them up to this version."""
    with _configured(options) as settings:
        from resmooth_service.store.database import Database

        with closing(Database.at(settings)) as database:
            database.migrate()
            print(f"The database is at revision {database.revision()}")


token = typer.Typer(no_args_is_help=True, help="Create, list and revoke the service's tokens.")


@contextmanager
def _tokens(options: dict[str, Any]) -> Iterator["Tokens"]:
    with _configured(options) as settings:
        from resmooth_service.store.database import Database
        from resmooth_service.store.tokens import Tokens

        with closing(Database.at(settings)) as database:
            database.prepare()
            yield Tokens(database)


@token.command("create")
@_takes_settings("token")
def create_token(
    owner: Annotated[str, typer.Argument(help="Whose it is. An owner's tokens share their jobs.")],
    **options: Any,
) -> None:
    """Print a new token. Only its hash is stored, so it cannot be shown again."""
    with _tokens(options) as tokens:
        print(tokens.create(owner))


@token.command("list")
@_takes_settings("token")
def list_tokens(
    as_json: Annotated[bool, typer.Option("--json", help="Print the list as JSON.")] = False,
    **options: Any,
) -> None:
    """Show each token's id, owner and dates."""
    with _tokens(options) as tokens:
        rows = tokens.describe()
    if as_json:
        terminal.print_json(rows)
        return
    print(f"{'ID':<14}{'CREATED':<26}{'REVOKED':<26}OWNER")
    for row in rows:
        print(f"{row['id']:<14}{row['created']:<26}{row['revoked'] or '-':<26}{row['owner']}")


@token.command("revoke")
@_takes_settings("token")
def revoke_token(
    token_id: Annotated[str, typer.Argument(metavar="ID", help="From `resmooth token list`.")],
    **options: Any,
) -> None:
    """Stop a token from working, at once. Its owner's jobs go on."""
    with _tokens(options) as tokens:
        print(f"Revoked a token of {tokens.revoke(token_id)}")
