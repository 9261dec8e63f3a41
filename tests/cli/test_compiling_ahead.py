"""A second process compiles a run's later stages, and never outlives the run."""

import os
import subprocess
import sys

import pytest

from jaxrel._cache._waiting import announced
from jaxrel.cli import _compiling_ahead
from tests.study.scenarios import write

STAGES_THAT_COMPILE = """
import sys, jaxrel
from jaxrel._cache import listening
from jaxrel.cli._runtime import configure
configure()
stage = [""]
with listening(lambda seconds: print(stage[-1])):
    jaxrel.study.run(sys.argv[1], progress=lambda name, *_: stage.append(name))
"""


def compile_a_program(megabytes):
    with announced(" " * int(megabytes * 1e6), is_brief=False):
        pass


@pytest.mark.parametrize("cores", [1, 2])
def test_it_starts_once_if_much_is_compiled_and_ends_with_the_run(tmp_path, monkeypatch, cores):
    started, start = [], _compiling_ahead._start
    monkeypatch.setattr("jaxrel._device.usable_cores", lambda: cores)
    monkeypatch.setattr("jaxrel._cache._waiting._totals", {"expected": 1e6, "taken": 1e6})
    monkeypatch.setattr(
        _compiling_ahead, "_start", lambda *given: started.append(start(*given)) or started[-1]
    )
    with pytest.raises(KeyboardInterrupt), _compiling_ahead.compiling_ahead(write(tmp_path), 9):
        compile_a_program(0.001)
        assert not started
        compile_a_program(1)
        compile_a_program(1)
        assert [each.poll() for each in started] == [None] * (cores - 1)
        raise KeyboardInterrupt
    assert all(each.poll() for each in started)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such pipes")
def test_it_ends_if_the_run_is_killed(tmp_path):
    # Nobody writes this scenario, so the process would wait for ever to read it.
    os.mkfifo(tmp_path / "scenario.toml")
    process = _compiling_ahead._start(tmp_path / "scenario.toml", None)
    try:
        process.stdin.close()
        assert process.wait(300) == 0
    finally:
        process.kill()


@pytest.mark.ci
def test_a_run_then_compiles_its_refinement_but_not_its_flights(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    scenario = write(tmp_path, ("refine = false", "refine = true"))
    # At the lowest priority it would wait for the other tests.
    rehearsal = "import os, sys; os.nice = abs; from jaxrel.cli._compiling_ahead import _main; "
    with subprocess.Popen(
        [sys.executable, "-c", rehearsal + "_main(sys.argv[1])", scenario], stdin=subprocess.PIPE
    ) as process:
        assert process.wait() == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cache", "scenario.toml"]
    command = [sys.executable, "-c", STAGES_THAT_COMPILE, scenario]
    stages = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "Refining" in stages and not {"Planning", "Flying", "Dispersing"} & set(stages)
