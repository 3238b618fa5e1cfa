"""`run.py` explains mistakes before it installs anything, and keeps to its own environment."""

import pytest

import run


@pytest.mark.parametrize(
    ("words", "advice"),
    [(["tests"], "no command 'tests'"), (["example"], "kuhn_poker"), (["example", "x"], "ridge")],
)
def test_mistakes_get_advice(words, advice, monkeypatch):
    monkeypatch.setattr(run, "set_up", pytest.fail)
    with pytest.raises(SystemExit, match=advice):
        run.main(*words)


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """An empty checkout, and the commands that `run.py` would run in it."""
    (tmp_path / "pyproject.toml").touch()
    monkeypatch.setattr(run, "ROOT", tmp_path)
    seen = []
    monkeypatch.setattr(run.subprocess, "call", lambda words, **_: seen.append(words) or 0)
    return seen


def environment(folder, *stamps):
    for name in ("bin/python", "Scripts/python.exe", *stamps):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("old")
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_the_users_own_environment_is_left_alone(commands, tmp_path):
    before = environment(tmp_path / ".venv")
    run.main("bench")
    assert commands[0][1:] == ["-m", "venv", str(tmp_path / ".venv-megjax")]
    assert [".venv-megjax" in words[0] for words in commands[1:]] == [True, True]
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / ".venv").rglob("*")} == before


def test_an_environment_of_the_released_script_is_kept_and_updated_once(commands, tmp_path):
    environment(tmp_path / ".venv", "megjax-examples.stamp")
    run.main("bench")
    run.main("bench")
    assert [words[2] for words in commands] == ["pip", "benchmarks", "benchmarks"]
    assert all(run.Path(words[0]).parents[1] == tmp_path / ".venv" for words in commands)


def test_a_failed_set_up_goes_on_in_the_same_folder(commands, tmp_path, monkeypatch):
    monkeypatch.setattr(run.subprocess, "call", lambda *_, **__: 1)
    with pytest.raises(SystemExit, match="Setting up failed"):
        run.main("bench")
    assert (tmp_path / ".venv").is_dir() and run.find_environment() == tmp_path / ".venv"


def test_with_both_folders_taken_nothing_runs(commands, tmp_path):
    environment(tmp_path / ".venv")
    environment(tmp_path / ".venv-megjax")
    with pytest.raises(SystemExit, match="Move one of them"):
        run.main("bench")
    assert commands == []
