"""Do a job's chunks in this process, or on a Dask cluster."""

import contextlib
import importlib.util
import itertools
import logging
import pickle
from asyncio import CancelledError
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import jax
import pyarrow as pa

from .. import __version__
from .._core import as_count
from ._folder import RESUME
from ._job import Job, table_of

_MOST_WORKERS = 256
_CONNECT_SECONDS = 15


def _work(version: str, job: bytes, first: int, stop: int) -> pa.Table:
    """On a worker, which gets all that it needs in `job` and returns the rows."""
    if version != __version__:
        raise ValueError(f"it has jaxrel {__version__}, and this machine has {version}")
    with jax.enable_x64(True):
        return table_of(pickle.loads(job), range(first, stop))


class Workforce(NamedTuple):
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
                client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"The scheduler at {address} cannot be reached ({error}). Check the address, "
                    "such as tcp://HOST:8786, and that `dask scheduler` is running there."
                ) from None
            with contextlib.closing(client):
                yield client

    def tables(
        self, job: Job, chunks: list[range]
    ) -> Generator[tuple[range, pa.Table], None, None]:
        """In the order in which they finish."""
        if self == (None, None) or not chunks:
            yield from ((indices, table_of(job, indices)) for indices in chunks)
            return
        with self._client() as client:
            try:
                yield from _scattered(client, job, chunks)
            except (Exception, CancelledError) as error:
                cause = f"{type(error).__name__}: {error}".partition("\n")[0]
                raise ValueError(
                    f"The cluster failed ({cause}). Check that its scheduler and workers are "
                    f"running, with this version of jaxrel. {RESUME}"
                ) from None


def _local_cluster(workers: int) -> Any:
    import distributed

    settings = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    values = {name.upper(): jax.config.values[name] for name in settings}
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


def _scattered(client: Any, job: Job, chunks: list[range]) -> Iterator[tuple[range, pa.Table]]:
    """Dask gives a lost worker's chunks to another. Few are out at once, so memory stays level."""
    import distributed

    waiting, running, finishing = iter(chunks), {}, distributed.as_completed(loop=client.loop)
    packed = pickle.dumps(jax.device_get(job))
    while True:
        room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
        for indices in itertools.islice(waiting, max(room, 0)):
            future = client.submit(
                _work, __version__, packed, indices.start, indices.stop, pure=False
            )
            running[future] = indices
            finishing.add(future)
        if not running:
            return
        future = next(finishing)
        yield running.pop(future), future.result()
