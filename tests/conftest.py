import atexit
import functools
import gc
import operator
import os
import warnings

import hypothesis
import jax
import numpy as np
import psutil
import pytest

import jaxrel
from tests import cuda_lowering

# Tracing and compiling take nearly all the time, so trade the speed of the code for them.
_XLA_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
_XLA_FLAGS.append("--xla_disable_hlo_passes=simplify-while-loops,while-loop-invariant-code-motion")
# JAX 0.10's older code generator compiles in half the time, and later versions refuse the flag.
if jax.__version__.startswith("0.10."):
    _XLA_FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_XLA_FLAGS))
jax.config.update("jax_traceback_in_locations_limit", 0)
# Compiled kernels stay cached, so a collection would search millions of objects and free few.
gc.disable()
atexit.register(gc.freeze)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--lower-for-cuda", action="store_true", help=cuda_lowering.__doc__)


def pytest_configure(config):
    if config.getoption("--lower-for-cuda"):
        cuda_lowering.lower_every_kernel(pytest.MonkeyPatch())
    # Nearly all the time goes on compiling, so workers and subprocesses share their kernels.
    if cache := getattr(config, "cache", None):
        folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache.mkdir("jax")))
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # Each worker traces for itself, so tests that use the same kernels go to the same one.
    for item in items:
        if item.path.parent.name == "notebooks":  # each runs in a process of its own
            continue
        shares = item.path.parent.name in ("cli", "dispersion", "refine", "safety", "study")
        shares &= item.path.stem not in ("test_constraints", "test_formation", "test_true_verdicts")
        quick = not item.get_closest_marker("slow")
        group = "studies" if shares and quick else f"{item.path.parent.name}.{item.path.stem}"
        item.add_marker(pytest.mark.xdist_group(group))


_memory_limit = [5e9]


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """Traces and programs would otherwise grow to over 10 GB in each worker."""
    yield
    if (used := psutil.Process().memory_info().rss) > _memory_limit[0]:
        jax.clear_caches()
        gc.collect()
        # What was freed is used again, but is seldom given back.
        _memory_limit[0] = used + 5e8


@pytest.fixture(autouse=True)
def _no_stored_programs(monkeypatch):
    """A command or a worker in this process would leave the store open for later tests."""
    switched_off = functools.wraps(jaxrel.enable_cache)(lambda: None)
    for module in ("jaxrel._cache", "jaxrel.study._run._cluster"):
        monkeypatch.setattr(f"{module}.enable_cache", switched_off)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)


@pytest.fixture
def compilations():
    """A list that gains an entry for each program that JAX lowers from now on."""
    seen = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def _is_a_result(result):
    leaves = jax.tree.leaves(result)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return False
    if hasattr(result, "ok"):
        return np.any(result.ok)
    return not any(np.isnan(leaf).any() for leaf in leaves if isinstance(leaf, jax.Array))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Hold a test to its `solves` mark: each solver named must give it a successful result."""
    unsolved = {name for mark in item.iter_markers("solves") for name in mark.args}

    def record(name, solver, *args, **options):
        result = solver(*args, **options)
        if _is_a_result(result):
            unsolved.discard(name)
        return result

    with pytest.MonkeyPatch.context() as patch:
        for name in unsolved:
            solver = operator.attrgetter(name)(jaxrel)
            patch.setattr(f"jaxrel.{name}", functools.partial(record, name, solver))
        outcome = yield
    assert not unsolved, f"The test takes {sorted(unsolved)} to no result."
    return outcome
