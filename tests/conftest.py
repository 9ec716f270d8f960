import os
import signal

# Many small factorisations on a busy machine are far slower with BLAS threads than without.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A shell starts background jobs with Ctrl-C ignored, and the tests of Ctrl-C would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def early_sketch(monkeypatch):
    """Wide data are sketched after 2,500 rows, rather than after millions."""
    monkeypatch.setattr("iboss_stream._sketch.epochs.EXACT_WORK", 0)
