"""What is not a scheduler, workers that cannot do the job, and a user's force on its travels."""

import contextlib
import socket
import sys
import threading
import time
import tomllib
import warnings

import distributed
import pytest
from numpy.testing import assert_allclose

from jaxrel import study
from jaxrel.study._run import _cluster
from tests.study.scenarios import BASE

SCENARIO = tomllib.loads(BASE)
FORCES = """
import threading
import jax.numpy as jnp

def spring(rate, held=None):
    return lambda t, state: (held, rate * jnp.array([0, 0, -1.0]) * state[2])[1]

closure, with_a_lock = spring(1e-12), spring(1e-12, threading.Lock())
"""


@pytest.fixture(scope="module")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **local
    ) as running:
        yield running


@pytest.fixture
def with_force(tmp_path, monkeypatch):
    (tmp_path / "own_forces.py").write_text(FORCES)
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda name: SCENARIO | {"forces": {"extra": f"own_forces:{name}"}}
    sys.modules.pop("own_forces", None)


@contextlib.contextmanager
def listener(reply):
    with socket.create_server(("127.0.0.1", 0)) as server, contextlib.ExitStack() as stack:
        if reply:
            answer = lambda: stack.enter_context(server.accept()[0]).sendall(reply)  # noqa: E731
            threading.Thread(target=answer, daemon=True).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


def assert_refused_in_time(address, monkeypatch, cause=""):
    monkeypatch.setattr(_cluster, "_CONNECT_SECONDS", 1)
    start = time.monotonic()
    with pytest.raises(ValueError, match=f"cannot be reached .*{cause}.*not the dashboard's"):
        study.run(SCENARIO, scheduler=address)
    assert time.monotonic() - start < 10


@pytest.mark.parametrize("reply", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n"], ids=["mute", "web"])
def test_a_port_that_accepts_but_is_not_dask(reply, monkeypatch):
    with listener(reply) as address:
        assert_refused_in_time(address, monkeypatch)


def test_the_ports_of_the_dashboard_and_of_a_worker(cluster, monkeypatch):
    assert_refused_in_time(f"127.0.0.1:{cluster.scheduler.http_server.port}", monkeypatch)
    assert_refused_in_time(cluster.workers[0].address, monkeypatch, "a worker's port")


def test_a_worker_with_another_jax_flies_nothing(cluster, monkeypatch):
    ours = _cluster._versions()

    def versions():
        here = threading.current_thread() is threading.main_thread()
        return ours if here else ours.replace("JAX ", "JAX 9")

    monkeypatch.setattr(_cluster, "_versions", versions)
    with pytest.raises(ValueError, match=r"^A worker has .* JAX 9.*Install the same versions"):
        study.run(SCENARIO, scheduler=cluster.scheduler_address)


@pytest.mark.ci
def test_a_closure_flies_on_workers_as_it_does_here(with_force):
    there, here = study.run(with_force("closure"), workers=1), study.run(with_force("closure"))
    assert_allclose(there.samples["z_m"], here.samples["z_m"], rtol=0, atol=1e-5)
    assert abs(here.samples["z_m"][0].as_py() - study.run(SCENARIO).samples["z_m"][0].as_py()) > 1


@pytest.mark.slow
def test_a_force_that_cannot_be_sent_is_blamed_and_not_the_cluster(with_force):
    with pytest.raises(ValueError, match=r"^forces\.extra cannot be sent.*top level"):
        study.run(with_force("with_a_lock"), workers=1)


def test_a_worker_that_lacks_the_module_of_a_force():
    names_an_absent_module = b"cabsent_forces\nplain\n."
    with pytest.raises(Exception, match=r"cannot load forces\.extra.*absent_forces.*PYTHONPATH"):
        _cluster._work(_cluster._versions(), names_an_absent_module, 0, 1)


def test_replay_warns_before_it_imports_the_module_that_a_result_names(with_force):
    summary = study.run(SCENARIO).summary
    summary["scenario"]["forces"] = with_force("absent")["forces"]
    result = study.Result(summary, None)
    with warnings.catch_warnings(action="error"):
        with pytest.raises(UserWarning, match="imports 'own_forces' and runs its code"):
            result.replay(0, [1.0])
        assert "own_forces" not in sys.modules
        __import__("own_forces")
        with pytest.raises(ValueError, match="has no attribute 'absent'"):
            result.replay(0, [1.0])
