"""Stored programs spare a later process its tracing, and a stale one is never used."""

import errno
import json
import os
import shutil
import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxrel import truth
from jaxrel._cache import _keys
from jaxrel._cache._enable import enable_cache
from jaxrel._cache._programs import find_program
from jaxrel._cache._store import Store
from tests.support import ROOT

PROGRAM = """
import json, sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: traced.append(event.rpartition("/")[2] + details["fun_name"])
    if "stored_" in details.get("fun_name", "") else None
)
import jaxrel
{before}
jaxrel.enable_cache(sys.argv[1])
from jaxrel import orbits, safety, truth
value = {call}
count = lambda start: sum(each.startswith(start) for each in traced)
print(json.dumps([np.asarray(value).tolist(), count("jaxpr_trace"), count("backend_compile")]))
"""
STATE = "orbits.elements_to_state([7e6, 0, 0, 0, 0, 0])[0]"


def start(folder, call=STATE, before="", cwd=ROOT):
    command = [sys.executable, "-c", PROGRAM.format(call=call, before=before), folder]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": "", "PYTHONPATH": ""}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=cwd, env=environment, **pipes)


def finish(process):
    """The value, and how many kernels were traced and compiled."""
    out, err = process.communicate()
    assert process.returncode == 0 and not err, err
    return json.loads(out)


def run(*arguments, **options):
    return finish(start(*arguments, **options))


def test_two_runs_at_once_leave_a_program_that_a_third_loads_though_it_calls_lapack(tmp_path):
    call = "safety.collision_probability_2d([0, 0, 0, 0, 0, 7e3], np.eye(3), 1.0)"
    first, _ = map(finish, [start(tmp_path, call), start(tmp_path, call)])
    assert first[0] == pytest.approx(1 - np.exp(-0.5)) and run(tmp_path, call) == [first[0], 0, 0]
    assert not (tmp_path / "programs").stat().st_mode & 0o077 or os.name == "nt"


@pytest.mark.ci
def test_a_changed_source_file_or_jax_never_reuses_a_program(tmp_path):
    copy, folder = shutil.copytree(ROOT / "jaxrel", tmp_path / "jaxrel"), tmp_path / "cache"
    assert run(folder, cwd=tmp_path) == [7e6, 1, 1]
    assert run(folder, cwd=tmp_path) == [7e6, 0, 0]
    assert run(folder, before="jax.__version__ += '.1'", cwd=tmp_path) == [7e6, 1, 1]

    # The kernel's own text stays the same, and only a function that it calls changes.
    path = copy / "orbits" / "_kepler.py"
    edit = "\n_was = into_space\n"
    edit += "def into_space(*given):\n    return 2 * _was(*given)\n"
    during = f"import jaxrel.orbits; open({str(path)!r}, 'a').write({edit!r})"
    # This process runs the old code beside the new file, and must not store one as the other.
    assert run(folder, before=during, cwd=tmp_path)[0] == 7e6
    assert run(folder, cwd=tmp_path) == [14e6, 1, 1]


@pytest.mark.ci
def test_a_changed_force_of_the_same_name_never_reuses_a_program(tmp_path):
    def fly(push):
        force = f"def extra(t, state):\n    return np.array([0, 0, {push}])"
        flight = "[7e6, 0, 0, 0, 7546, 0]," * 2 + "[10.0], truth.Forces(extra=extra)"
        return run(tmp_path, f"truth.propagate({flight}).chief[0, 2]", force)[0]

    assert [fly(1e-6), fly(2e-6)] == pytest.approx([5e-5, 1e-4], rel=1e-3)


def test_programs_that_differ_only_in_a_table_of_constants_are_kept_apart(tmp_path):
    def run_with(last):
        table = np.append(np.zeros(5000), last)
        lowered = jax.jit(lambda x: [x * table]).lower(np.ones(()))
        found = find_program(
            Store(tmp_path, 10**7), last, (), jax.devices()[0], lambda: (lowered, 0)
        )
        return found.run(np.ones(()))[0][-1]

    assert [run_with(1.0), run_with(2.0)] == [1, 2]


def test_only_code_that_has_a_version_is_known_by_name():
    class Leak(truth.AbstractForce):
        def acceleration(self, t, position, velocity, craft):
            return jnp.zeros(3)

    for theirs in (lambda: 0, jax.tree.structure(Leak()), optax.sgd(lambda step: 1.0), object()):
        with pytest.raises(_keys.Unnamed):
            _keys.describe(theirs)
    values = [1, 1.0, True, "1", (1,), [1], np.ones(1), np.ones(1, int), np.zeros(1), None]
    values += [optax.sgd(1.0), optax.sgd(2.0), truth.Stormer(), eqx.nn.Identity()]
    assert len({_keys.describe(each) for each in values}) == len(values)


def test_a_damaged_entry_or_one_under_another_name_reads_as_absent(tmp_path):
    store = Store(tmp_path, 10**6)
    store.put("a", b"program")
    (path,) = tmp_path.iterdir()
    shutil.copy(path, tmp_path / path.name.replace("a", "b", 1))
    assert store.get("a") == b"program" and store.get("b") is None
    path.write_bytes(path.read_bytes()[:-1])
    assert store.get("a") is None
    store.put("a", b"again")
    assert store.get("a") == b"again"


def test_a_full_disk_leaves_no_draft_and_keeps_what_was_there(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    store = Store(tmp_path, 10**6)
    store.put("a", b"first")
    monkeypatch.setattr(os, "replace", fail)
    store.put("a", b"second")
    assert store.get("a") == b"first" and len(list(tmp_path.iterdir())) == 1


def test_a_reader_never_sees_half_of_an_entry(tmp_path):
    store, values = Store(tmp_path, 10**9), [os.urandom(10**5) for _ in range(2)]
    store.put("a", values[0])
    writer = threading.Thread(target=lambda: [store.put("a", each) for each in values * 50])
    writer.start()
    while writer.is_alive():
        assert store.get("a") in values or os.name == "nt"


def test_the_entries_used_longest_ago_go_first_with_those_of_jax_and_of_a_kill(tmp_path):
    store = Store(tmp_path, 2500, tmp_path)
    for name in ("jit_f-0-cache", "draft-0-program", "notes.txt"):
        (tmp_path / name).write_bytes(bytes(1000))
    for name in "abc":
        store.put(name, os.urandom(1000))
    for age, path in enumerate(sorted(tmp_path.iterdir())):
        os.utime(path, (100 - age, 100 - age))
    store.get("c")
    store.prune()
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "a-program",
        "c-program",
        "notes.txt",
    ]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_folder_that_others_can_write_is_refused(tmp_path):
    (tmp_path / "programs").mkdir()
    (tmp_path / "programs").chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        assert enable_cache(tmp_path) is None
    with pytest.raises(ValueError, match="`max_bytes` must be"):
        enable_cache(tmp_path, max_bytes=0)
