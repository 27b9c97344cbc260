import pytest

from support.helpers import cli, edit
from support.server import Call, error

TESTS = """
    pytestmark = pytest.mark.tapeseal

    def test_tool(): ask("tool")
    def test_words(): ask("words")
    def test_error(): ask("error")
    def test_asserts(tape): ask("tool"); tape.assert_tool_calls(["find"])
    def test_no_calls(): pass
"""


@pytest.fixture
def changed(project, server):
    """A recorded suite, and a model that has since changed."""
    project.tests(TESTS)
    server.handler = lambda seen: Call("find", {"q": "a"}) if seen.prompt == "tool" else "It rains"
    project.record()
    answers = {"tool": Call("guess", {}), "words": "It pours", "error": error(404, "retired"), "new": "Hi"}
    server.handler = lambda seen: answers[seen.prompt]
    project.tests(TESTS + '    def test_new(): ask("new")')


def baselines(project):
    return {path.name: path.read_bytes() for path in (project.root / "cassettes").rglob("*.json")}


def test_one_answer_for_each_test_and_no_baseline_is_touched(project, changed):
    before = baselines(project)
    result = project.run("--tapeseal=drift")
    result.assert_outcomes(passed=2, failed=4)
    result.stdout.fnmatch_lines(
        [
            "DriftError: cassettes/test_it/test_tool.json: drift",
            "drift  test_it.py::test_asserts: turn 1: no longer calls find*",
            "request rejected  test_it.py::test_error: turn 1: the request was rejected (404): retired",
            "only in new  test_it.py::test_new: there is no baseline yet",
            "drift  test_it.py::test_tool: turn 1: no longer calls find*; calls guess() instead",
            "same  test_it.py::test_words: turn 1: wording: It ?-rains-?{+pours+}",
        ]
    )
    assert baselines(project) == before
    assert cli("diff", "cassettes", ".tapeseal/drift/cassettes").stdout.count("DRIFT") == 3


def test_takes_are_accepted_without_another_call(project, server, changed):
    project.run("--tapeseal=drift")
    server.stop()
    words = project.root / "cassettes/test_it/test_words.json"
    edit(words, lambda document: document.update(origin="edited"), rehash=True)
    result = cli("accept")
    assert (result.exit_code, "2 of 5" in result.stdout, result.stdout.count("calls failed")) == (2, True, 2)
    assert "It rains" in words.read_text()
    assert cli("accept", ".tapeseal/drift/cassettes/test_it/test_words.json", "--force").exit_code == 0
    project.tests("def test_tool(tape): ask('tool'); tape.assert_tool_calls(['guess'])\ndef test_new(tape): ask('new')")
    project.run().assert_outcomes(passed=2)
    assert "not a take" in cli("accept", words).stdout


def test_markers_and_settings_tune_what_fails(project, server):
    project.configure('tapeseal_ignore_arguments = ["find:at"]')
    project.tests(
        "@pytest.mark.tapeseal(ignore_arguments={'find': 'q'}, max_token_increase=0)\ndef test_one(): ask('a')"
    )
    server.queue(Call("find", {"q": "a", "at": 1}), Call("find", {"q": "b", "at": 2}), Call("find", {"new": 1}))
    project.record()
    project.run("--tapeseal=drift").assert_outcomes(passed=1)
    project.run("--tapeseal=drift").assert_outcomes(failed=1)


def test_a_swallowed_outage_is_not_sameness(project, server):
    project.tests("import contextlib\ndef test_one(tape):\n    with contextlib.suppress(Exception): ask('a')")
    project.record()
    server.handler = lambda seen: error(500)
    result = project.run("--tapeseal=drift")
    result.assert_outcomes(failed=1)
    assert "could not compare" in result.text


def test_accept_takes_only_the_last_run_and_never_a_rejection(project, server):
    project.tests(
        "import contextlib\n"
        + "".join(f"def test_{name}(tape):\n    with contextlib.suppress(Exception): ask('{name}')\n" for name in "abc")
    )
    project.record()
    project.run("--tapeseal=drift")
    server.queue("fine", error(404))
    project.run("--tapeseal=drift", "-k", "test_b or test_c")
    lines = cli("accept").stdout.splitlines()
    assert [
        said in line
        for said, line in zip(["earlier drift run", "is now", "calls failed", "1 of 3"], lines, strict=True)
    ] == [True] * 4
