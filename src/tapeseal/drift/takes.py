"""The takes of a `drift` run, kept aside until someone accepts them as baselines."""

import os
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from tapeseal.cassette import storage
from tapeseal.cassette.canonical import dumps
from tapeseal.cassette.document import Cassette, read_cassette
from tapeseal.errors import CassetteError, TapesealError

_NOTE = ".origin"


def keep(take: Cassette, path: Path, baseline: Path, *, passed: bool) -> None:
    take.save(path)
    note = {
        "baseline": Path(os.path.relpath(baseline, path.parent)).as_posix(),
        "was": _digest(baseline),
        "passed": passed,
    }
    storage.write_file(path.with_suffix(_NOTE), dumps(note))


def forget(path: Path) -> None:
    for file in (path, path.with_suffix(_NOTE)):
        file.unlink(missing_ok=True)


def accept(path: Path, *, force: bool) -> Path:
    """Make a take its test's baseline, and return where that is."""
    take = read_cassette(path, require_integrity=True)
    try:
        note = storage.parse_file(storage.read_file(path.with_suffix(_NOTE)))
        baseline = Path(os.path.normpath(path.absolute().parent / note["baseline"]))
        was, passed = note["was"], note["passed"]
    except (CassetteError, LookupError, TypeError):
        raise CassetteError(f"{path} is not a take of a drift run; those are under .tapeseal/drift") from None
    edited = False
    with suppress(TapesealError):
        edited = read_cassette(baseline).origin == "edited"
    objections = {
        "its test failed, so it may be incomplete": not passed,
        "its baseline has changed since": was != _digest(baseline),
        "its baseline was edited on purpose": edited,
    }
    if not force and (why := next((why for why, holds in objections.items() if holds), None)):
        raise CassetteError(f"{path} was not accepted: {why}. Pass --force to accept it all the same")
    take.save(baseline)
    forget(path)
    return baseline


def _digest(path: Path) -> str | None:
    return sha256(storage.read_file(path)).hexdigest() if path.is_file() else None
