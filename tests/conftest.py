import gc
import logging
import os

# On a machine with a GPU, each worker and each command that it runs would claim most of the memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402
from playing import playing  # noqa: E402

from omamrc_jax._engine import programs  # noqa: E402
from omamrc_jax._xla import compilation  # noqa: E402

# Stricter than users run.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Every run tries the same examples. One may have to compile, so none has a deadline.
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate, hypothesis.Phase.shrink],
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """Shared by the workers and their commands. It starts empty, unless an earlier stage of CI filled it."""
    base = tmp_path_factory.getbasetemp()
    own = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "kernels"
    os.environ["OMAMRC_CACHE"] = os.environ.get("OMAMRC_TEST_CACHE") or str(own)


@pytest.fixture(scope="module", autouse=True)
def small_heap():
    """Drop each file's traces and executables, or a worker grows by gigabytes and slows down."""
    gc.freeze()  # a check of a user's function visits every object that is not frozen
    yield
    compilation._kept.cache_clear()
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def as_users_run():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def cpu_program():
    """The test fails unless the cpu program plays all its runs, whatever the device and their size."""
    with playing("cpu"):
        yield


@pytest.fixture
def fusions(monkeypatch):
    """A list that says, of each frame that the engine tries to fuse while it traces, whether it could."""

    def noting(*arguments, **options):
        words = fused(*arguments, **options)
        found.append(words is not None)
        return words

    found, fused = [], programs.fused
    monkeypatch.setattr(programs, "fused", noting)
    return found


@pytest.fixture
def no_fallback(caplog):
    """The test fails if the package logs any fallback."""
    with caplog.at_level(logging.INFO, "omamrc_jax"):
        yield
    assert [each.message for each in caplog.get_records("call") if each.message.startswith("Fallback")] == []


@pytest.fixture
def forgetful(monkeypatch):
    """No kernel is kept, so each is built anew from whatever the test has changed."""
    monkeypatch.setenv("OMAMRC_CACHE", "off")
    monkeypatch.setattr("omamrc_jax._xla.compilation._kept", lambda _: [])
    monkeypatch.setattr("omamrc_jax._engine.dispatching._agreed", set())


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""

    def note(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    events = []
    jax.monitoring.register_event_duration_secs_listener(note)
    jax.jit(lambda: 0)()
    assert events.pop(), "JAX no longer reports its compilations under this name"
    yield events
    jax.monitoring.unregister_event_duration_listener(note)
