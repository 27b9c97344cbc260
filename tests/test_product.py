"""The public surface and the docs."""

import ast
import re
import subprocess
import sys

import pytest

import pytest_tapeseal.settings
import tapeseal
from support.helpers import ROOT
from tapeseal.tape.options import MODES, Keywords

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_examples_replay_with_trusted_signatures():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "docs/examples",
        "--assert=plain",
        "--tapeseal-trust=.ci/allowed_signers",
    ]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    assert "replayed" in result.stdout


async def test_the_providers_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = re.search(
        r"```python\n(from tapeseal import Cassette.*?)```", (ROOT / "docs/providers.md").read_text(), re.S
    )[1]
    await eval(compile(code, "providers.md", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), {})
    assert (tmp_path / "a.json").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / target if target else page).read_bytes().decode(errors="ignore")
        headings = [
            re.sub(r"[^\w -]", "", line).strip().lower().replace(" ", "-") for line in re.findall("^#+ .*", text, re.M)
        ]
        assert not anchor or anchor in headings, (target, anchor)


def test_every_option_and_mode_is_documented_and_known_to_the_plugin():
    assert [
        name for name in Keywords.__annotations__ if f"`{name}`" not in (ROOT / "docs/options.md").read_text()
    ] == []
    assert pytest_tapeseal.settings.MODES == MODES


@pytest.mark.parametrize(
    "module", [tapeseal, tapeseal.errors, tapeseal.providers, tapeseal.runtime], ids=lambda module: module.__name__
)
def test_every_public_name_exists_and_is_documented(module):
    docs = "".join(page.read_text() for page in PAGES)
    for name in module.__all__:
        assert getattr(module, name).__doc__
        assert name in docs
