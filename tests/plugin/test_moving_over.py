from support.helpers import cli, read

TESTS = """
    pytestmark = pytest.mark.MARKER

    def test_plain(): assert ask("a") == "echo: a"

    class TestModels:
        @pytest.mark.parametrize("model", ["org/model:1.5", "Small"])
        def test_each(self, model): assert ask(model) == "echo: " + model

        class TestInner:
            def test_deep(self): assert ask("b") == "echo: b"
"""


def test_a_pytest_recording_suite_moves_over_without_a_call(project, server, servers, key, trust, monkeypatch):
    project.tests(TESTS.replace("MARKER", "vcr"), "tests/test_it.py")
    with monkeypatch.context() as patch:
        patch.setenv("OPENAI_API_KEY", "unused")
        project.run("--record-mode=once", plugins=["recording"], process=True).assert_outcomes(passed=4)
    server.stop()
    assert "imported 4 of 4" in cli("import", "tests", "--out", "tests").stdout
    cli("sign", "tests", "--key", key)
    assert cli("gate", "tests", "--trust", trust).exit_code == 0
    project.tests(TESTS.replace("MARKER", "tapeseal"), "tests/test_it.py")
    result = project.run(f"--tapeseal-trust={trust}", "--tapeseal-prune")
    result.assert_outcomes(passed=4)
    assert "nothing to prune" in result.text
    server = servers()
    monkeypatch.setenv("MODEL_URL", f"{server.url}/v1")
    project.run("--tapeseal=rerecord").assert_outcomes(passed=4)
    project.run("--tapeseal-prune").assert_outcomes(passed=4)
    names = [read(project.root / file)["name"].rpartition("::")[2] for file in project.cassettes()]
    assert names == ["test_each[Small]", "test_each[org/model:1.5]", "test_deep", "test_plain"]
