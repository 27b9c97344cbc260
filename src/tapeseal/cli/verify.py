"""`tapeseal verify`."""

from typing import Any

import click

from tapeseal.cli.output import exit_code_for, finish, format_option, paths_argument, print_json, say
from tapeseal.errors import TapesealError


@click.command()
@paths_argument
@format_option()
def verify(paths: tuple[str, ...], style: str) -> None:
    """Check that cassettes are intact.

    \b
    Example:
      tapeseal verify tests
    """
    from tapeseal.cassette.discovery import find_cassettes
    from tapeseal.cassette.document import Cassette, requests_of
    from tapeseal.tape.explain import count

    results: list[dict[str, Any]] = []
    codes = []
    for path in find_cassettes(paths):
        try:
            cassette = Cassette.load(path, require_integrity=True)
            requests_of(cassette)
        except TapesealError as error:
            codes.append(exit_code_for(error))
            results.append({"path": str(path), "ok": False, "error": str(error)})
            line = f"FAIL  {error}"
        else:
            results.append({"path": str(path), "ok": True, "origin": cassette.origin, "entries": len(cassette.entries)})
            line = f"ok    {path}: {count(len(cassette.entries), 'call')}, {cassette.origin}"
        if style == "text":
            say(line)
    if style == "json":
        print_json({"ok": not codes, "cassettes": results})
    else:
        say(f"{len(results) - len(codes)} of {count(len(results), 'cassette')} intact")
    finish(codes)
