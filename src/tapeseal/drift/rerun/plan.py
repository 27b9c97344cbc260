"""What a rerun will ask, what that should cost, and which answers it already has."""

import shutil
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from tapeseal.cassette import storage
from tapeseal.cassette.canonical import digest, dumps
from tapeseal.cassette.discovery import find_cassettes
from tapeseal.cassette.document import Cassette, build, document_of, draft_of, read_cassette
from tapeseal.cassette.redaction import Redactor
from tapeseal.cassette.values import Json
from tapeseal.drift.rerun.models import Model
from tapeseal.drift.steps import Step, steps_of
from tapeseal.errors import TapesealError, UsageError
from tapeseal.providers.prices import Prices
from tapeseal.tape.reel import SIDE_FOLDER
from tapeseal.types import Usage

_BYTES_PER_TOKEN = 4
_DAY = 24 * 3600


@dataclass(eq=False)
class Ask:
    """One sample of one turn from one model."""

    model: Model
    step: Step
    key: str
    usage: Usage
    """What the recorded turn used, as the best guess at this one."""
    answer: Json | None = None
    """An entry without its request. It holds the error if the call failed."""

    @property
    def format(self) -> str:
        return self.model.format_for(self.step.entry.get("format"))

    def cost(self, prices: Prices, usage: Usage, served: str | None = None) -> float | None:
        return prices.cost(
            usage, [self.model.name, served], url=self.model.base_url, local=self.model.vendor == "ollama"
        )


@dataclass
class Job:
    name: str
    output: Path
    cassette: Cassette | None = None
    trouble: str | None = None
    asks: dict[Step, list[Ask]] = field(default_factory=dict)
    lost: dict[str, None] = field(default_factory=dict)


class Answers:
    """Each answer, written the moment it comes, so that a run which is cut short need not pay for it again."""

    def __init__(self, out: Path, *, fresh: bool) -> None:
        self._side = out / SIDE_FOLDER
        self._folder = self._side / "answers"
        self._finished = self._folder / "finished"
        # Next week's run is there to notice that an alias has moved, and old answers would hide that.
        self._stale = fresh or (self._finished.exists() and time.time() - self._finished.stat().st_mtime > _DAY)
        self._redactor = Redactor()

    def get(self, key: str) -> Json | None:
        with suppress(TapesealError, LookupError):
            if not self._stale:
                entry = document_of(read_cassette(self._folder / f"{key}.take", require_integrity=True))["entries"][0]
                return draft_of(entry, {}, keep_prompt_hash=False)
        return None

    def begin(self) -> None:
        if self._stale:
            shutil.rmtree(self._folder, ignore_errors=True)
        storage.write_file(self._side / ".gitignore", b"*\n")

    def put(self, key: str, answer: Json) -> None:
        build([{**answer, "request": None, "promptHash": key}], self._redactor, {}).save(self._folder / f"{key}.take")

    def mark(self, *, finished: bool) -> None:
        if not finished:
            self._finished.unlink(missing_ok=True)
        elif not self._finished.exists():
            storage.write_file(self._finished, b"")


def plan(paths: list[Path], models: list[Model], samples: int, out: Path, answers: Answers) -> list[Job]:
    jobs: dict[Path, Job] = {}
    for given in paths:
        for path in find_cassettes([given]):
            if given.is_dir() and path.resolve().is_relative_to(out.resolve()) and out.resolve() != given.resolve():
                continue
            name = path.relative_to(given) if given.is_dir() else Path(path.name)
            if len(paths) > 1:  # Two of the paths may hold files of the same name.
                full = Path(storage.shown(path))
                name = Path(*(part for part in full.parts if part not in ("..", full.anchor)))
            job = jobs.setdefault(out / name, Job(name.as_posix(), out / name))
            if job.output.exists() and not _is_rerun(job.output):
                raise UsageError(f"{job.output} is not a rerun's, and would be replaced. Choose another --out")
            try:
                job.cassette = read_cassette(path)
                _fill(job, job.cassette, models, samples, answers)
            except TapesealError as error:
                job.trouble = str(error)
    return list(jobs.values())


def _is_rerun(path: Path) -> bool:
    with suppress(TapesealError):
        return all("rerunOf" in entry for entry in read_cassette(path).entries)
    return False


def _fill(job: Job, cassette: Cassette, models: list[Model], samples: int, answers: Answers) -> None:
    steps = [step for step in steps_of(cassette) if step.response.error is None]
    if not steps or any(step.sent is None for step in steps):
        job.trouble = (
            "its requests were not stored (store_prompts=False)"
            if steps
            else "it has no model turn that can be sent again"
        )
        return
    for step in steps:
        request = step.request()
        assert request is not None
        job.asks[step] = []
        for role, model in enumerate(models):
            written = model.written(model.format_for(step.entry.get("format")), request)
            job.lost |= dict.fromkeys(f"not carried over to {model.label}: {lost}" for lost in written.lost)
            recorded = step.response.usage
            usage = Usage(
                input_tokens=recorded.input_tokens or len(dumps(written.body)) // _BYTES_PER_TOKEN,
                output_tokens=recorded.output_tokens
                or len(step.response.message.model_dump_json()) // _BYTES_PER_TOKEN,
            )
            asked = digest([job.name, step.number, role, model.label, model.base_url, written.body])
            for sample in range(samples):
                key = digest([asked, sample])
                job.asks[step].append(Ask(model, step, key, usage, answers.get(key)))
