"""The public surface and the docs."""

import re
import subprocess
import sys

import pytest

import pytest_tapeseal.settings
from support.helpers import ROOT
from support.surface import MODULES, listing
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


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_every_public_name_exists_and_is_documented(module):
    docs = "".join(page.read_text() for page in PAGES)
    for name in module.__all__:
        assert getattr(module, name).__doc__
        assert name in docs


def test_the_public_names_are_these():
    """They are kept for good, so add to the file with care and never take from it."""
    assert listing() == (ROOT / "tests/public_names.txt").read_text()
