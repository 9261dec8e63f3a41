"""However a run ends and however it is split, the samples come out the same."""

import errno
import json
import multiprocessing
import os
import subprocess
import sys
import tomllib
import types

import distributed
import jax
import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import study
from jaxrel.study._results._folder import Folder
from jaxrel.study._results._record import record_of, require_same_study
from jaxrel.study._run._job import Job
from jaxrel.study._run._statistics import quantiles
from jaxrel.study._scenario._scenario import validate_scenario
from jaxrel.study._scenario._setup import set_up
from tests.study.scenarios import BASE, snapshot, write

SAMPLES, CHUNK = 8000, 1024


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(Job, "chunk_size", lambda *_: CHUNK)
    monkeypatch.setattr("jaxrel.study._run._run._write_files", lambda *_: None)


@pytest.fixture
def run(tmp_path):
    path = write(tmp_path)
    return lambda out="out", **options: study.run(
        path, tmp_path / out, **{"samples": SAMPLES} | options
    )


def chunks(tmp_path):
    return sorted((tmp_path / "out" / "samples").glob("chunk-*"))


def when_dispersing(action, after=2 * CHUNK):
    done_once = []

    def progress(stage, done, _):
        if stage == "Dispersing" and done >= after and not done_once:
            done_once.append(True)
            action()

    return progress


def assert_same_to_rounding(found, expected):
    assert found.summary["plan"] == expected.summary["plan"]
    for name in expected.samples.column_names[:-1]:
        assert_allclose(found.samples[name], expected.samples[name], rtol=0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_ctrl_c_or_a_full_disk_in_the_middle_of_a_write(run, tmp_path, monkeypatch, fault):
    def fail(_):
        raise fault

    with monkeypatch.context() as patch, pytest.raises((KeyboardInterrupt, ValueError)) as caught:
        run(progress=when_dispersing(lambda: patch.setattr(os, "fsync", fail)))
    assert caught.type is KeyboardInterrupt or "Finished chunks are kept" in str(caught.value)
    before = snapshot(tmp_path / "out" / "samples")
    assert sorted(before) == chunks(tmp_path) and len(before) == 2
    resumed, whole = run(), run("whole")
    assert before.items() < snapshot(tmp_path / "out" / "samples").items()
    assert resumed.summary == whole.summary and resumed.samples == whole.samples


def test_more_samples_extend_the_study_and_fewer_are_refused(run, tmp_path):
    earlier = run(samples=1500)
    before = snapshot(tmp_path / "out" / "samples")
    assert run().samples == run("whole").samples
    assert before.items() < snapshot(tmp_path / "out" / "samples").items()
    with pytest.raises(ValueError, match="holds a later run"):
        _ = earlier.samples
    with pytest.raises(ValueError, match="holds samples up to 8,000"):
        run(samples=1500)


def test_damaged_missing_and_foreign_chunks_are_flown_again(run, tmp_path):
    expected, stages = run().samples, []
    flipped, cut, missing, foreign, *sound = chunks(tmp_path)
    missing.unlink()
    with pytest.raises(ValueError, match="samples are missing"):
        _ = study.load(tmp_path / "out").samples
    data = bytearray(flipped.read_bytes())
    data[len(data) // 2] ^= 1
    flipped.write_bytes(data)
    cut.write_bytes(cut.read_bytes()[:100])
    with pytest.raises(ValueError, match="is damaged"):
        _ = study.load(tmp_path / "out").samples
    other = sorted((run("other", seed=1).folder / "samples").iterdir())[3]
    foreign.unlink()
    other.rename(foreign.with_name(other.name))

    assert run(progress=lambda *stage: stages.append(stage)).samples == expected
    assert ("Discarding damaged chunks", 3, 3) in stages
    assert ("Dispersing", SAMPLES - 4 * CHUNK, SAMPLES) in stages and chunks(tmp_path)[4:] == sound


def test_only_its_own_study_is_continued_and_only_its_own_files_replaced(run, tmp_path):
    out = run(samples=10).folder
    (out / "notes.txt").write_text("mine")
    before = snapshot(out)
    with pytest.raises(ValueError, match=r"another scenario, which differs in dispersion\.seed"):
        run(seed=1)
    assert snapshot(out) == before
    record = json.loads((out / "study.json").read_text())
    assert record["jax_version"] == jax.__version__
    for text, message in (
        (json.dumps(record | {"jaxrel_version": "0"}), "by jaxrel 0"),
        (json.dumps(record | {"jax_version": "0.9"}), "by JAX 0.9"),
        ("{", "damaged"),
        (json.dumps(record | {"planned": {}}), "damaged"),
    ):
        (out / "study.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            run()
    assert run(samples=1, seed=1, overwrite=True).summary["dispersion"]["miss_std_roe_m"] is None
    assert len(study.load(out).samples) == 1 and (out / "notes.txt").read_text() == "mine"

    (out / "samples" / "mine.csv").write_text("mine")
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "result.json").write_text("{}")
    refusals = {"out": "not jaxrel's", "theirs": "not jaxrel's", "scenario.toml": "is a file"}
    for folder, message in (refusals | {"scenario.toml/below": "cannot be written"}).items():
        with pytest.raises(ValueError, match=message):
            run(folder, overwrite=True)


STALLING = f"""
import sys, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
from jaxrel import study
from jaxrel.study._run._job import Job
Job.chunk_size = lambda *_: 4 * {CHUNK}

def stall(stage, done, _):
    if stage == "Dispersing" and done:
        print(jax.local_device_count(), flush=True)
        sys.stdin.read()

study.run(sys.argv[1], sys.argv[2], samples={SAMPLES}, progress=stall)
"""


@pytest.mark.slow
def test_a_run_on_three_devices_locks_its_folder_and_is_resumed_after_a_kill(run, tmp_path):
    whole = run("whole")
    command = [sys.executable, "-c", STALLING, tmp_path / "scenario.toml", tmp_path / "out"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "3\n"
            with pytest.raises(ValueError, match="another run is using"):
                run(overwrite=True)
        finally:
            child.kill()
    before = snapshot(tmp_path / "out" / "samples")
    (tmp_path / "out" / "samples" / ".chunk.partial").write_text("cut short")
    assert_same_to_rounding(run(), whole)
    after = snapshot(tmp_path / "out" / "samples")
    assert len(before) == 1 and before.items() < after.items() and sorted(after) == chunks(tmp_path)


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_and_survives_a_killed_worker(run):
    def kill_a_worker():
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [each for process in family for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        multiprocessing.active_children()[0].kill()
        killed.append(True)

    killed = []
    assert_same_to_rounding(
        run(workers=2, progress=when_dispersing(kill_a_worker, 1)), run("whole")
    )
    assert killed and not multiprocessing.active_children()


@pytest.mark.slow
def test_a_scheduler_by_its_address_and_one_that_goes_away(run):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **local
    ) as cluster:
        address = cluster.scheduler_address
        assert run("theirs", scheduler=address).samples == run("whole").samples
        with pytest.raises(ValueError, match=r"cluster failed.*Finished chunks are kept"):
            run(scheduler=address, progress=when_dispersing(cluster.close))
    assert run().samples == run("whole").samples


@given(st.lists(st.floats(allow_nan=False) | st.just(1.5), min_size=1, max_size=40))
def test_quantiles_read_in_pieces_are_exact(values):
    rows, levels = np.array(values)[:, None], np.array([0.01, 0.5, 0.999])
    found = quantiles(lambda: iter(np.array_split(rows, 3)), len(rows), 1, levels)
    assert (found == np.quantile(rows, levels, axis=0, method="inverted_cdf")).all()


def test_an_edit_to_a_force_that_acts_late_or_elsewhere_is_noticed(tmp_path, monkeypatch):
    def record_with(function):
        monkeypatch.setitem(sys.modules, "edited", types.SimpleNamespace(push=function))
        tables = tomllib.loads(BASE) | {"forces": {"extra": "edited:push"}}
        setup = set_up(validate_scenario(tables), tmp_path)
        return setup, record_of(setup, {}, [])

    def leak(start=30_000.0, sizes=(0.0,) * 2000):
        return lambda t, state: (t > start) * jax.numpy.array(sizes).sum() * state[:3]

    folder, (_, record) = Folder(tmp_path, False), record_with(leak())
    require_same_study(record_with(leak())[0], folder, record)
    for edited in (leak(start=31_000.0), leak(sizes=(0.0,) * 1000 + (1e-15,) + (0.0,) * 999)):
        with pytest.raises(ValueError, match=r"forces\.extra has changed"):
            require_same_study(record_with(edited)[0], folder, record)
