"""Comparing two cassettes, or two folders of them."""

import os
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Unpack

from tapeseal._words import clip, count
from tapeseal.cassette.discovery import find_cassettes
from tapeseal.cassette.document import Cassette, document_of, read_cassette, requests_of, source_of
from tapeseal.cassette.values import Json
from tapeseal.drift.align import Pair, align
from tapeseal.drift.answers import answer_findings
from tapeseal.drift.calls import call_findings, result_finding
from tapeseal.drift.causes import causes
from tapeseal.drift.findings import DriftReport, Finding, Totals
from tapeseal.drift.measures import over_limits, totals_of
from tapeseal.drift.rules import DriftOptions, Rules
from tapeseal.drift.steps import Step, steps_of
from tapeseal.errors import CassetteError, DriftError, TapesealError, UsageError
from tapeseal.tape.calls import channel_of, endpoint_of

Source = Cassette | str | os.PathLike[str]
REJECTED = (400, 404, 413, 422)


def diff_cassettes(old: Source, new: Source, **options: Unpack[DriftOptions]) -> DriftReport:
    """How the behaviour in `new` differs from that in `old`. Each is a cassette or its path."""
    return compare(loaded(old), loaded(new), Rules(**options))


def assert_no_drift(old: Source, new: Source, **options: Unpack[DriftOptions]) -> None:
    """Raise `DriftError` if `diff_cassettes` finds drift, or cannot compare the two."""
    __tracebackhide__ = True
    if (report := diff_cassettes(old, new, **options)).drifted:
        raise DriftError(str(report), report=report)


def loaded(source: Source) -> Cassette:
    if not isinstance(source, Cassette | str | os.PathLike):
        raise UsageError(f"a comparison takes cassettes or their paths, not {type(source).__name__}")
    return source if isinstance(source, Cassette) else Cassette.load(source)


def compare(
    old: Cassette, new: Cassette, rules: Rules, *, name: str | None = None, teardown: bool = True
) -> DriftReport:
    """Without `teardown`, the turns after the test function are left out, since the new run has yet to take them."""
    before, after = ([step for step in steps_of(side) if teardown or "phase" not in step.entry] for side in (old, new))
    conversations = align(before, after, rules)

    def measure(priced: bool = True) -> tuple[Totals, Totals]:
        prices = rules.prices if priced else None
        return totals_of(before, old.recorded_at, prices), totals_of(after, new.recorded_at, prices)

    findings: list[Finding] = []
    troubles: list[tuple[str, str]] = []
    for rows in conversations:
        trouble = next(filter(None, (_trouble(*pair) for pair in rows)), None)
        if trouble:
            # The steps that an error cut off were not dropped by the model.
            rows = list(takewhile(lambda pair: None not in pair and not _trouble(*pair), rows))
            troubles.append(trouble)
        findings += conversation_findings(rows, rules)
    # Conversations are in the order of their first turns, but a later one may diverge sooner.
    findings = _by_first_divergence(findings)
    changed = {finding.tool for finding in findings if finding.kind != "wording"}
    is_rerun = any("rerunOf" in step.entry for step in after)
    others, notes = ([], []) if is_rerun else _other_entries(old, new, changed, rules)
    known = [(finding.old, finding.new) for finding in findings if finding.kind == "tool_result"]
    findings += [finding for finding in others if (finding.old, finding.new) not in known]
    if rules.limits and not troubles:
        findings += over_limits(*measure("cost" in rules.limits), rules)
    if not before and not after and not others and (why := _unreadable(old, new)):
        troubles.append(("incomparable", why))
    elif bool(before) != bool(after) and any("wire" in entry for entry in (new if before else old).entries):
        findings, troubles = [], [("incomparable", "one side has no model turn in a format that can be read")]
    findings.sort(key=lambda finding: finding.kind == "wording")
    behaves = any(finding.fails and (finding.kind != "wording" or not troubles) for finding in findings)
    outcome = "drift" if behaves else max((outcome for outcome, _ in troubles), default="same")
    notes = [*(why for _, why in troubles), *causes(conversations), *notes]
    return DriftReport(
        name=name or old.name or source_of(old),
        outcome=outcome,
        findings=findings,
        notes=notes,
        _rows=conversations,
        _measure=measure,
    )


def conversation_findings(rows: list[Pair], rules: Rules) -> list[Finding]:
    placed = [
        *call_findings(rows, rules),
        *((row, finding) for row, pair in enumerate(rows) for finding in answer_findings(*pair, rules)),
    ]
    return [finding for _, finding in sorted(placed, key=lambda item: item[0])]


def _by_first_divergence(findings: list[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: min(filter(None, (finding.old_turn, finding.new_turn)), default=0))


def _trouble(old: Step | None, new: Step | None) -> tuple[str, str] | None:
    """An outcome and its reason, if an error stands where an answer should."""
    errors = [step.response.error if step else None for step in (old, new)]
    statuses = [step.entry.get("wire", step.entry).get("status") if step else None for step in (old, new)]
    for step in filter(None, (old, new)):
        if step.response.stop_reason == "pause" and not (step.response.message.content or step.response.message.blocks):
            return "incomparable", f"turn {step.number} ran in the background, and its answer is not in a model turn"
    if new is not None and errors[1] and (not errors[0] or statuses[0] != statuses[1] or "rerunOf" in new.entry):
        number, said = (old or new).number, clip(errors[1], 300)
        if statuses[1] in REJECTED:
            return "rejected", f"turn {number}: the request was rejected ({statuses[1]}): {said}"
        return "incomparable", f"turn {number} has no new answer: {said}"
    if old is not None and errors[0] and not errors[1]:
        return "incomparable", f"turn {old.number} has no old answer: {clip(errors[0], 300)}"
    return None


def _other_entries(
    old: Cassette, new: Cassette, changed: set[str | None], rules: Rules
) -> tuple[list[Finding], list[str]]:
    """Recorded tools and plain HTTP. A tool whose call has changed is already accounted for."""
    before, after = (
        [
            (entry, endpoint_of(channel_of(entry), request or {}), request or {})
            for entry, request in zip(document_of(side)["entries"], requests_of(side), strict=True)
            if entry.get("kind", "turn") != "turn" and not entry.get("optional")
        ]
        for side in (old, new)
    )
    waiting: dict[str, deque[Json]] = defaultdict(deque)
    for entry, _, _ in after:
        waiting[entry["promptHash"]].append(entry)
    findings: list[Finding] = []
    for entry, label, request in before:
        if (
            "wire" not in entry
            and entry.get("kind") != "held"
            and request.get("name") not in changed
            and waiting[entry["promptHash"]]
        ):
            twin = waiting[entry["promptHash"]].popleft()
            results = [side["response"].get("result", side["response"]) for side in (entry, twin)]
            where = {"old_turn": entry["turnIndex"] + 1, "new_turn": twin["turnIndex"] + 1}
            findings += filter(
                None, [result_finding(results[0], results[1], rules, tool=request.get("name", label), **where)]
            )
    counts = [
        Counter(label for _, label, request in side if request and request.get("name", "") not in changed)
        for side in (before, after)
    ]
    notes = [
        f"{label} was called {count(counts[0][label], 'time')}, and now {counts[1][label]}"
        for label in counts[0] | counts[1]
        if counts[0][label] != counts[1][label]
    ]
    return findings, notes


def _unreadable(old: Cassette, new: Cassette) -> str | None:
    """With no model turn on either side, only being the same in every byte is a pass."""

    def content(cassette: Cassette) -> Iterator[object]:
        for entry in document_of(cassette)["entries"]:
            yield (
                entry["promptHash"],
                entry["response"],
                [entry.get("wire", {}).get(key) for key in ("body", "events", "base64")],
            )

    if old.entries and list(content(old)) == list(content(new)):
        return None
    return "neither side has a model turn in a format that can be read"


def compare_paths(old: Path, new: Path, rules: Rules) -> list[DriftReport]:
    """Two files, or two folders whose files pair up by their paths."""
    if old.exists() and new.exists() and old.is_dir() != new.is_dir():
        raise UsageError("compare two files or two folders, not one of each")
    if not old.is_dir() and not new.is_dir():
        return [compare(read_cassette(old), read_cassette(new), rules, name=str(old))]
    before, after = (_by_relative_path(folder) for folder in (old, new))
    # Outside a `cassettes` folder, a file too damaged to recognise is known by its twin.
    for found, folder in ((before, old), (after, new)):
        found |= {name: folder / name for name in before | after if (folder / name).is_file()}
    if not before and not after:
        raise CassetteError(f"no cassette found in {old} or {new}")
    reports = []
    for name in sorted(before | after):
        if name not in before or name not in after:
            outcome, folder = ("only_old", new) if name in before else ("only_new", old)
            reports.append(DriftReport(name=name, outcome=outcome, notes=[f"there is no such cassette in {folder}"]))
            continue
        try:
            reports.append(compare(read_cassette(before[name]), read_cassette(after[name]), rules, name=name))
        except TapesealError as error:
            reports.append(DriftReport(name=name, outcome="incomparable", notes=[str(error)]))
    return reports


def _by_relative_path(folder: Path) -> dict[str, Path]:
    return {path.relative_to(folder).as_posix(): path for path in find_cassettes([folder], allow_none=True)}
