"""Set-up that the product's tests and the plugins' share."""

import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Test processes and the programs that they start share what JAX compiles.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".pytest_cache" / "jax")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects
os.environ["MPLBACKEND"] = "agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    if "TOUSTORAGE_DATA" not in os.environ:
        pytest.skip("TOUSTORAGE_DATA is not set")
    return Path(os.environ["TOUSTORAGE_DATA"])


@pytest.fixture(scope="session", autouse=True)
def optimised_kernels():
    """`make test` optimises nothing but the package's own kernels, which run whole years.

    The programs that tests start get as much, so that their results agree to the last bit.
    """
    if "optimization_level=0" not in os.environ.get("XLA_FLAGS", ""):
        return
    import jax

    from toustorage.kernels import batch

    jax.jit(lambda: 0)()  # by now XLA has read its flags
    batch._XLA |= batch._QUICKLY
    os.environ["XLA_FLAGS"] = os.environ["XLA_FLAGS"].replace("level=0", "level=1")
