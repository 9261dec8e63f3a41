"""Do a job's chunks in this process, or on a Dask cluster."""

import asyncio
import contextlib
import importlib.util
import itertools
import logging
import os
import pickle
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import pyarrow as pa

from ... import __version__
from ..._cache import enable_cache
from ..._core import as_count
from ...dispersion._internal import samples_to_fill_devices
from .._results._folder import RESUME
from ._job import Job, chunks_to_do, fly_chunk

_MOST_WORKERS = 256
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_CONNECT_SECONDS = 15


class _UnfitWorker(Exception):
    """The cluster works, but one of its workers cannot do this job. It holds cause and remedy."""


def _versions() -> str:
    return f"{__version__} with JAX {jax.__version__}"


def _work(versions: str, job: bytes, first: int, stop: int) -> pa.Table:
    """Fly a chunk on a worker. Each release finds this by its name, so its arguments are fixed."""
    if versions != _versions():
        raise _UnfitWorker(
            f"A worker has jaxrel {_versions()}, and this machine has {versions}, so their "
            "samples may differ. Install the same versions on both."
        )
    if jax.config.values["jax_compilation_cache_dir"]:
        enable_cache()
    with jax.enable_x64(True):
        try:
            unpacked = pickle.loads(job)
        except (ImportError, AttributeError) as error:
            raise _UnfitWorker(
                f"A worker cannot load forces.extra ({error}). Install its module on every "
                "worker, or put it on their PYTHONPATH."
            ) from None
        return fly_chunk(unpacked, range(first, stop))


def _fill_of_workers(client: Any) -> int:
    """A cluster's workers may have GPUs where this machine has none."""
    # One that cannot answer has another version of jaxrel, which its first chunk will report.
    answers = client.run(samples_to_fill_devices, on_error="ignore").values()
    return max((each for each in answers if isinstance(each, int)), default=1)


def _serialize(job: Job) -> bytes:
    import cloudpickle  # Dask's own, which unlike pickle takes closures and lambdas

    try:
        return cloudpickle.dumps(jax.device_get(job))
    except Exception as error:
        raise ValueError(
            f"forces.extra cannot be sent to a worker ({type(error).__name__}: {error}). Define it "
            f"with `def` at the top level of its module, or run without a cluster. {RESUME}"
        ) from None


def _require_scheduler(address: str) -> None:
    """Ask what listens there. Dask's client would wait for good on a port that only accepts."""
    import distributed

    async def identify() -> str:
        security = distributed.Security().get_connection_args("client")
        # This deadline is the earlier one, so that a port that refuses is reported as such.
        options: Any = {"connection_args": security, "timeout": 0.9 * _CONNECT_SECONDS}
        async with distributed.rpc(address, **options) as server:
            identity: Any = await asyncio.wait_for(server.identity(), _CONNECT_SECONDS)
        return identity["type"]

    try:
        # In a thread, since a notebook already runs an event loop in this one.
        with ThreadPoolExecutor(1) as thread:
            kind = thread.submit(asyncio.run, identify()).result()
    except TimeoutError:
        raise ValueError(f"no scheduler answered in {_CONNECT_SECONDS} s") from None
    except (OSError, ValueError):
        raise
    except Exception:
        raise ValueError("what answers there is not Dask") from None
    if kind in ("Worker", "Nanny"):
        raise ValueError("it is a worker's port")


class Executor(NamedTuple):
    """Where chunks are flown. With neither field given, it is this process."""

    scheduler: str | None
    workers: int | None

    def check(self) -> None:
        if self.scheduler is not None and self.workers is not None:
            raise ValueError("Give a scheduler's address or a number of workers, but not both.")
        if self.workers is not None and as_count(self.workers, "workers") > _MOST_WORKERS:
            raise ValueError(
                f"`workers` must be at most {_MOST_WORKERS}. For more, use a scheduler."
            )
        if self.scheduler is not None and not self.scheduler.strip():
            raise ValueError("The scheduler's address is empty. Give one such as tcp://HOST:8786.")
        if self != (None, None) and importlib.util.find_spec("distributed") is None:
            raise ValueError('A cluster needs Dask. Install jaxrel with its extra: ".[cluster]".')
        if self.scheduler is not None:
            # A wrong address should show before anything is planned or overwritten.
            with self._client():
                pass

    @contextlib.contextmanager
    def _client(self) -> Iterator[Any]:
        import distributed

        with contextlib.ExitStack() as stack:
            try:
                address = self.scheduler or stack.enter_context(_local_cluster(self.workers or 1))
            except (OSError, RuntimeError) as error:
                raise ValueError(
                    f"A local cluster cannot start ({error}). Use fewer workers, or none."
                ) from None
            try:
                if self.scheduler:
                    _require_scheduler(self.scheduler)
                client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"The scheduler at {address} cannot be reached ({error}). Check the address, "
                    "such as tcp://HOST:8786 and not the dashboard's 8787, and that "
                    "`dask scheduler` is running there."
                ) from None
            with contextlib.closing(client):
                yield client

    def tables(
        self, job: Job, samples: int, finished: list[range]
    ) -> Generator[tuple[range, pa.Table], None, None]:
        """The samples and rows of each chunk that is still to do, in the order of finishing."""
        chunks = chunks_to_do(job, samples, finished, samples_to_fill_devices())
        if self == (None, None) or not chunks:
            yield from ((indices, fly_chunk(job, indices)) for indices in chunks)
            return
        packed = _serialize(job)
        with self._client() as client:
            try:
                if self.scheduler:
                    chunks = chunks_to_do(job, samples, finished, _fill_of_workers(client))
                yield from _run_on_cluster(client, packed, chunks)
            except _UnfitWorker as error:
                raise ValueError(f"{error} {RESUME}") from None
            except (Exception, asyncio.CancelledError) as error:
                cause = f"{type(error).__name__}: {error}".partition("\n")[0]
                raise ValueError(
                    f"The cluster failed ({cause}). Check that its scheduler and workers are "
                    f"running, with this version of jaxrel. {RESUME}"
                ) from None


def _local_cluster(workers: int) -> Any:
    import distributed

    settings = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    values = {name.upper(): jax.config.values[name] for name in settings}
    # Otherwise each worker would claim three quarters of a GPU's memory.
    values[_PREALLOCATE] = os.environ.get(_PREALLOCATE, "false")
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env={name: str(value) for name, value in values.items() if value is not None},
    )


def _run_on_cluster(
    client: Any, packed: bytes, chunks: list[range]
) -> Iterator[tuple[range, pa.Table]]:
    """Dask gives a lost worker's chunks to another. Few are out at once, so memory stays level."""
    import distributed

    waiting, running, finishing = iter(chunks), {}, distributed.as_completed(loop=client.loop)
    while True:
        room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
        for indices in itertools.islice(waiting, max(room, 0)):
            future = client.submit(
                _work, _versions(), packed, indices.start, indices.stop, pure=False
            )
            running[future] = indices
            finishing.add(future)
        if not running:
            return
        future = next(finishing)
        yield running.pop(future), future.result()
