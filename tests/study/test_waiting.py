"""Edits that compile nothing, and a device that is kept busy."""

import subprocess
import sys
import threading
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import dispersion, guidance, study
from jaxrel.study._results import _folder
from jaxrel.study._run import _cluster
from jaxrel.study._run._job import Job
from tests.study.scenarios import BASE
from tests.support import ROOT


def scenario(**tables):
    base = tomllib.loads(BASE)
    return base | {key: base.get(key, {}) | changes for key, changes in tables.items()}


def test_one_more_burn_or_window_compiles_nothing(compilations):
    # Without J2, a change within the plane needs no burn across it.
    kepler = {"j2": False}
    fewer = study.run(scenario(forces=kepler, target={"roe_m": [0, 200, 0, 180, 0, 500]}))
    compilations.clear()
    windows, tilted = [[0, 3000], [9000, 9500]], {"roe_m": [0, 200, 0, 180, 90, 500]}
    more = study.run(scenario(forces=kepler, guidance={"forbidden_s": windows}, target=tilted))
    assert more.plan.times.size == fewer.plan.times.size + 1
    assert not any(start < time < end for time in more.plan.times for start, end in windows)
    assert not [name for name in compilations if "jit(_" in name and "_where" not in name]


@pytest.mark.ci
def test_one_more_trim_compiles_nothing_and_spare_slots_change_no_sample(compilations):
    def run(trims):
        return study.run(scenario(dispersion={"replan": True, "trim_s": trims}))

    run([30_000, 32_000])
    compilations.clear()
    trims = [30_000, 31_500, 33_000]
    result = run(trims)
    assert not [name for name in compilations if "flight" in name or "guide" in name]

    summary, plan = result.summary, result.plan
    ends = (summary[key] for key in ("initial_roe_m", "target_roe_m", "duration_s"))
    problem = guidance.Reconfiguration(summary["chief_mean_elements"], *ends)
    slots = type(plan)(np.append(plan.times, trims), np.pad(plan.delta_vs, [(0, 3), (0, 0)]))
    errors = dispersion.Errors(magnitude_sigma=0.01)
    flown = dispersion.monte_carlo(
        problem, dispersion.Replanning(slots), errors, samples=100, seed=0
    )
    assert_allclose(np.array(result.samples["miss_dlambda_m"]), flown.miss[:, 1], atol=1e-3)
    assert_allclose(np.array(result.samples["total_delta_v_m_s"]), flown.total_delta_v, rtol=1e-5)


def test_a_chunk_is_flown_while_the_one_before_is_written(tmp_path, monkeypatch):
    next_is_flying, overlapped = threading.Event(), []
    fly, add = _cluster.fly_chunk, _folder.Folder.add

    def fly_and_tell(job, indices):
        if indices.start:
            next_is_flying.set()
        return fly(job, indices)

    def wait_and_add(*arguments):
        overlapped.append(next_is_flying.wait(10))
        add(*arguments)

    monkeypatch.setattr(Job, "chunk_size", lambda *_: 50)
    monkeypatch.setattr(_cluster, "fly_chunk", fly_and_tell)
    monkeypatch.setattr(_folder.Folder, "add", wait_and_add)
    monkeypatch.setattr("jaxrel.study._run._run._write_files", lambda *_: None)
    assert len(study.run(scenario(), tmp_path).samples) == 100 and overlapped == [True, True]


def test_on_two_gpus_a_chunk_is_a_whole_batch_for_each(monkeypatch):
    two = (SimpleNamespace(platform="gpu"),) * 2
    for module in ("jaxrel._device", "jaxrel.dispersion._sampling._batches"):
        monkeypatch.setattr(f"{module}.current_devices", lambda: two)
    monkeypatch.setattr(_cluster, "fly_chunk", lambda *_: None)
    job = Job(*[None] * 6, drift_samples=0, navigation=None, forbidden=None)
    chunks = [each for each, _ in _cluster.Executor(None, None).tables(job, 2**20, [])]
    assert chunks == [range(2**19), range(2**19, 2**20)]


def test_local_workers_do_not_claim_most_of_a_gpu(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    monkeypatch.setattr("distributed.LocalCluster", lambda **options: options["env"])
    assert _cluster._local_cluster(2)["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


DEFAULT_DEVICE = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
from benchmarks.mission import mission
from jaxrel.dispersion._sampling import _monte_carlo
from jaxrel.dispersion import monte_carlo
batch, used = _monte_carlo.Dispersion.batch, []
def spy(*arguments):
    found = batch(*arguments)
    used.append(found.miss.devices())
    return found
_monte_carlo.Dispersion.batch = spy
with jax.default_device(second := jax.devices()[1]):
    flown = monte_carlo(*mission(1), samples=3000, seed=0)
assert used == [{second}] * 3 and flown.miss.devices() == {second} and not flown.failed
"""


@pytest.mark.ci
def test_every_thread_flies_on_the_default_device():
    subprocess.run([sys.executable, "-c", DEFAULT_DEVICE], check=True, cwd=ROOT)
