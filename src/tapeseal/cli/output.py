"""What the commands share: exit codes, `--format`, and text that is safe for a terminal."""

import json
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import click

from tapeseal.errors import DriftError, IntegrityError, SignatureError, TapesealError

_Command = TypeVar("_Command", bound=Callable[..., Any])
FOUND, COULD_NOT = 1, 2


class Failure(click.ClickException):
    def __init__(self, message: str, code: int) -> None:
        super().__init__(safe(message))
        self.exit_code = code  # type: ignore[misc]


def exit_code_for(error: TapesealError) -> int:
    return FOUND if isinstance(error, IntegrityError | SignatureError | DriftError) else COULD_NOT


def finish(codes: Iterable[int]) -> None:
    """Exit for many files. A finding outranks a file that could not be read."""
    click.get_current_context().exit(min(filter(None, codes), default=0))


def format_option(*more: str) -> Callable[[_Command], _Command]:
    choice = click.Choice(["text", "json", *more])
    return click.option(
        "--format", "style", type=choice, default="text", show_default=True, help="How to print results."
    )


def paths_argument(command: _Command) -> _Command:
    return click.argument("paths", metavar="PATH...", nargs=-1, required=True)(command)


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2))


def say(text: str, *, err: bool = False, **style: Any) -> None:
    line = safe(text)
    # A console in a legacy code page cannot print all that a model writes.
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    line = line.encode(encoding, "backslashreplace").decode(encoding)
    click.echo(click.style(line, **style) if style else line, err=err)


def safe(text: str) -> str:
    from tapeseal.tape.differences import printable

    return "\n".join(map(printable, text.replace("\r\n", "\n").expandtabs(4).split("\n")))
