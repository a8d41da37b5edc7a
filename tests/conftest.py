import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import jax
import numpy as np
import pytest
from jax._src import compiler as xla

from jaxht._jax import compiler
from jaxht._kkt import choice
from jaxht._tracing import programs

gc.set_threshold(100_000)  # tracing makes millions of objects, and few cycles
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_configure(config):
    config.addinivalue_line("markers", "optimised: XLA compiles this module as it does for users")
    config.addinivalue_line("markers", "lenient: runs code of others that needs JAX's promotion")
    config.addinivalue_line("markers", "portable: CI also runs it on the oldest and the newest JAX")
    config.addinivalue_line("markers", "cpu: it is about a CPU's own code, or needs two devices")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("the default device is no CPU")


@pytest.fixture(autouse=True)
def strict_promotion(request):
    lenient = request.node.get_closest_marker("lenient")
    with (
        jax.numpy_dtype_promotion("standard" if lenient else "strict"),
        jax.numpy_rank_promotion("allow" if lenient else "raise"),
    ):
        yield


@pytest.fixture(autouse=True, scope="module")
def compile_quickly(request):
    """The suite's time is nearly all compilation, so most of it asks XLA to optimise less."""
    plain = xla.get_compile_options

    def quick(*args, env_options_overrides=None, **keywords):
        options = compiler.usable(compiler.QUICKEST) | dict(env_options_overrides or {})
        return plain(*args, env_options_overrides=options, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("optimised"):
            patch.setattr(xla, "get_compile_options", quick)
        yield


@pytest.fixture(autouse=True, scope="module")
def drop_compiled_programs():
    """Thousands of live kernels would exhaust the process's memory maps."""
    yield
    programs._cached.cache_clear()
    jax.clear_caches()


@pytest.fixture(params=["dense", "matrix-free", "sparse"])
def on_each_backend(request, monkeypatch):
    """Send small problems to the back end, by moving the limits of its choice."""
    monkeypatch.setattr(choice, "SPARSE_FROM", 0 if request.param == "sparse" else np.inf)
    if request.param == "sparse":
        monkeypatch.setattr(choice, "_cost_without_pattern", lambda *_: np.inf)
    if request.param == "matrix-free":
        monkeypatch.setattr(choice, "DENSE_AT_MOST", 0)
        monkeypatch.setattr(choice, "FEW_ROWS", 100)
    programs._cached.cache_clear()
    yield request.param
    programs._cached.cache_clear()
