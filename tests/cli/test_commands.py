import json
import os
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import pytest

from jaxrel import cli
from jaxrel._cache._waiting import announced
from jaxrel.cli._progress import progress_bars
from jaxrel.study import _check
from tests.formats.test_tle import PAIR
from tests.study.scenarios import from_file, write


@pytest.fixture
def jaxrel(monkeypatch, capsys, tmp_path):
    """Run the command in this process: its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxrel", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return run


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options)


def test_a_person_gets_a_table_and_a_program_gets_json(jaxrel, tmp_path):
    code, out, err = jaxrel("run", write(tmp_path))
    assert code == 0 and "along mm/s" in out and "scenario-result" in out and "Dispersing" in err
    code, out, _ = jaxrel(
        "run", write(tmp_path), "--json", "--out", "there", "--samples", 7, "--seed", 3
    )
    assert code == 0 and out == (tmp_path / "there" / "result.json").read_text()
    assert json.loads(out)["dispersion"].items() >= {"samples": 7, "seed": 3}.items()


def test_a_miss_exits_1_with_its_result(jaxrel, tmp_path):
    code, out, _ = jaxrel("run", write(tmp_path, ("orbits = 6", "orbits = 6\ntolerance_m = 0.01")))
    assert code == 1 and "MISSED" in out
    assert (
        json.loads((tmp_path / "scenario-result" / "result.json").read_text())["target_met"]
        is False
    )


@pytest.mark.slow
def test_another_scenario_is_refused_unless_it_may_overwrite(jaxrel, tmp_path):
    assert jaxrel("run", write(tmp_path))[0] == 0
    code, _, err = jaxrel("run", write(tmp_path), "--seed", 1)
    assert code == 2 and "differs in dispersion.seed" in err and "--overwrite" in err
    assert jaxrel("run", write(tmp_path), "--seed", 1, "--overwrite")[0] == 0


def test_ctrl_c_says_how_to_go_on(jaxrel, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxrel.study._run._cluster.fly_chunk", interrupt)
    code, _, err = jaxrel("run", write(tmp_path))
    assert code == 130 and "Run the same command" in err and "Traceback" not in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml: no such file"),
        (["run"], "Give a scenario file or --example"),
        (["run", "--example", "nope"], "Choose from angles_only, cubesats"),
        (["run", "--example", "reconfiguration", "--samples", "-1"], "samples must be at least 1"),
        (["run", "--example", "eureca", "--workers", "0"], "`workers` must be"),
        (["run", "--example", "eureca", "--workers", "1", "--scheduler", "a"], "but not both"),
        (["example", "../../pyproject"], "There is no example"),
    ],
)
def test_bad_input_exits_2_with_one_line(jaxrel, tmp_path, arguments, message):
    code, out, err = jaxrel(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err
    assert not list(tmp_path.iterdir())


def test_names_from_a_file_stay_text(jaxrel, tmp_path):
    (tmp_path / "odd.tle").write_text(PAIR.read_text().replace("BETA", "[bold]\x1b[2J"))
    code, _, err = jaxrel("run", write(tmp_path, *from_file("odd.tle", 99901, "nobody")))
    assert code == 2 and "[bold]" in err and "\x1b" not in err


def test_examples_are_listed_and_printed(jaxrel):
    names = [line.split()[0] for line in jaxrel("example")[1].splitlines()]
    assert names == sorted(names) and {
        "eccentric",
        "eureca",
        "real_earth",
        "reconfiguration",
    } < set(names)
    assert tomllib.loads(jaxrel("example", "reconfiguration")[1])["dispersion"]["samples"] == 10_000


@pytest.mark.parametrize("argument", ["--help", "--version", "example"])
def test_light_commands_do_not_import_jax(argument):
    report = "import atexit, sys; atexit.register(lambda: print('jax' in sys.modules))\n"
    report += "import jaxrel.__main__"
    assert python(report, argument).stdout.endswith("False\n")


def test_the_cache_is_in_the_users_cache_folder(tmp_path):
    environment = os.environ | {
        "HOME": str(tmp_path),
        "XDG_CACHE_HOME": "",
        "JAX_COMPILATION_CACHE_DIR": "",
    }
    code = "import jax, jaxrel.cli._runtime as runtime; runtime.configure()\n"
    code += "print(jax.config.jax_compilation_cache_dir)"
    folder = python(code, env=environment).stdout.strip()
    assert "jaxrel" in folder and (folder.startswith(str(tmp_path)) or os.name == "nt")


def test_a_cache_entry_that_was_cut_short_is_replaced_in_silence(tmp_path):
    code = "import jax, warnings, jaxrel.cli._runtime as runtime; runtime.configure()\n"
    code += "print(jax.jit(lambda x: 2 * x)(21)); warnings.warn('another warning')"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    python(code, env=environment)
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    # The library leaves the process's warnings alone, and JAX compiles again.
    script = "import jax, jaxrel, warnings; show = warnings.showwarning\n"
    script += "jax.config.update('jax_enable_x64', True); jaxrel.enable_cache()\n"
    script += "print(jax.jit(lambda x: 2 * x)(21), warnings.showwarning is show)"
    assert python(script, env=environment).stdout == "42 True\n"
    again = python(code, env=environment)
    assert again.stdout == "42\n" and entry.stat().st_size > 100
    assert "cache" not in again.stderr and "another warning" in again.stderr


COUNTING = """
import atexit, collections, json, sys, jax.monitoring
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))
jax.monitoring.register_event_duration_secs_listener(
    lambda *_, **details: events.update([details.get("fun_name", "")])
)
atexit.register(lambda: print(json.dumps(events), file=sys.stderr))
import jaxrel.__main__
"""


@pytest.mark.slow
def test_a_second_run_of_the_example_loads_every_kernel_from_the_cache(tmp_path):
    command = COUNTING, "run", "--example", "reconfiguration", "--json", "--overwrite"
    first, second = (python(*command, cwd=tmp_path) for _ in range(2))
    events = json.loads(second.stderr.splitlines()[-1])
    assert events.get("cache_hits") == events.get("compile_requests_use_cache")
    assert not [name for name in events if "stored_" in name]
    assert first.stdout == second.stdout
    summary = json.loads(second.stdout)
    assert summary["target_met"] and summary["dispersion"]["samples"] == 10_000


@pytest.mark.ci
def test_check_passes_here_and_fails_if_a_result_differs_by_a_centimetre(jaxrel, monkeypatch):
    monkeypatch.setattr(_check, "_TIMED_SAMPLES", 1024)
    code, out, _ = jaxrel("check", "dispersion")
    assert code == 0 and "passed" in out and "samples a second" in out
    compute, *limits = _check.PARTS["dispersion"]
    monkeypatch.setitem(_check.PARTS, "dispersion", (lambda: [compute()[0] + 0.01], *limits))
    code, out, _ = jaxrel("check", "dispersion", "--json")
    assert code == 1 and json.loads(out)["parts"]["dispersion"]["difference"] > 0.009
    assert jaxrel("check", "everything")[0] == 2


AS_A_GPU = """
import types, jaxrel._device
jaxrel._device.current_device = lambda: types.SimpleNamespace(platform="gpu", device_kind="none")
import jaxrel.study._check as check
check._samples_per_second = lambda: None
import jaxrel.__main__
"""


@pytest.mark.slow
def test_the_code_for_other_devices_gives_the_stored_results_too():
    assert json.loads(python(AS_A_GPU, "check", "--json").stdout)["passed"]


def test_a_long_stage_says_what_it_is_doing_and_how_long_is_left(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr("jaxrel.cli._progress.time", clock)
    monkeypatch.setattr("jaxrel._cache._waiting._totals", {"expected": 1.0, "taken": 1.0})
    with progress_bars() as progress:
        now = 0.0
        progress("Dispersing", 0, 4000)
        with announced(" " * 2_000_000, is_brief=False):
            now = 30.0
        progress("Dispersing", 1000, 4000)
        now = 50.0
        progress("Dispersing", 2000, 4000)
        now = 70.0
        progress("Dispersing", 3000, 6000)
        progress("Dispersing", 3000, 6100)
        progress("Dispersing", 3000, 33_000)
    assert capsys.readouterr().err.splitlines() == [
        "Dispersing: compiling, about 18 s left",
        "Dispersing: 1,000 of 4,000",
        "Dispersing: 2,000 of 4,000, about 40 s left",
        "Dispersing: 3,000 of 6,000, about 60 s left",
        "Dispersing: 3,000 of 33,000, about 10 min left",
    ]
