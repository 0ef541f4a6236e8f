import gc
import os
import tempfile
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
# Each core has a worker already, against which BLAS's own threads would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the suite's time is LLVM's. The package's own loops set their level themselves.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# JAX keeps millions of objects from its traces, and the collector would search them again and again.
gc.set_threshold(50_000, 20, 100)


def pytest_configure(config):
    """One cache of compiled code for all workers and the scripts that they start. It begins empty."""
    import jax

    # Users may forbid it, to debug their own operators.
    jax.config.update("jax_numpy_rank_promotion", "raise")
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="dynbep-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["DYNBEP_CACHE"] = folder.name


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Linux allows a process 65,530 memory maps. All that the suite compiles takes more, and XLA then crashes."""
    import jax

    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def count_of_work():
    """Each test counts its work from 0, as a script does. So its digits do not depend on the tests before it."""
    from dynbep._jax.tiers import tiers_of

    tiers_of.cache_clear()


@pytest.fixture
def compiled(monkeypatch):
    """For a test of compiled code, or of digits that must agree exactly between many calls."""
    monkeypatch.setenv("DYNBEP_COMPILE", "always")


@pytest.fixture
def cases():
    """The real problems, which are not part of the repository."""
    folder = Path(os.environ.get("DYNBEP_CASES") or Path(__file__).parents[2] / "shared" / "cases")
    if not folder.is_dir():
        pytest.skip("the real cases are missing: set DYNBEP_CASES to their folder")
    return folder


@pytest.fixture
def compilations(compiled):
    """A list that grows by one for each compilation."""
    import jax.monitoring

    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
