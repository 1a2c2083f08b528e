"""Set-up that the product's tests and the plugins' share."""

import gc
import os
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Test processes and the programs that they start share what JAX compiles.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".pytest_cache" / "jax")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Tests spend far longer in compiling than in running.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
)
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


# `make test` leaves these to `make test-all`. Each takes many seconds, mostly to compile.
SLOW = re.compile(
    r"test_demo|test_examples\[(neural|hosting|day_ahead|fleet_study|gradients|paper|simbench|solar)"
    r"|a_killed_command|planners_gradient|real_records_are_read|same_alone_or_in_any|both_routes"
    r"|studies_of_a_fleet_on_disk|four_devices|gradients_pass_over|causality\[[02]\]"
    r"|\[(steps tiers|blocks)\]|does_not_matter\[(netting|ratchet)|scheduler_by_address"
    r"|sharded_arrays_give|figures_take_a_series|a_quote_for_power|docs\[(bills|studies|scale)"
    r"|slopes_of_the_other|is_conserved\[2|docs\[(feeders|limits)|ambiguity_is_named\[[123]"
    r"|survives_a_lost_worker|keep_dying|sent_again_if_lost|findings_hold_in_london"
    r"|an_absent_platform|across_saving\[(a mixed|exports)|docs\[prices|is_conserved\[1"
    r"|a_replay_of_rows_sorted_by_time|\[(ratchet demand-tiers|netting minimum)\]"
    r"|add_the_buyers_solar|impact_and_a_saved_net_follow"
)


@pytest.fixture(scope="session", autouse=True)
def optimised_kernels():
    """`make test` optimises nothing but the package's own kernels, which run whole years.

    The programs that tests start get as much, so that their results agree to the last bit.
    """
    import jax

    from toustorage.kernels import batch

    jax.jit(lambda: 0)()  # by now XLA has read its flags
    batch._XLA["xla_backend_optimization_level"] = 1
    os.environ["XLA_FLAGS"] = os.environ["XLA_FLAGS"].replace("level=0", "level=1")


def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW.search(item.name):
            item.add_marker("slow")
