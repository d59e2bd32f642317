import logging
import math
import os

import pytest
import torch
from hypothesis import settings

from torchmonte.kernels import compiling

settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")
# No test may depend on which kernels happen to be cached, in this process or in its children.
os.environ[compiling.ALWAYS] = "1"
compiling.logger.setLevel(logging.ERROR)
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def empty_cache(tmp_path, monkeypatch, caplog):
    """The folder for kernels that are defined in the test, with compiling as a user meets it."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "_last_busy", -math.inf)
    monkeypatch.delenv(compiling.ALWAYS)
    caplog.set_level(logging.WARNING, compiling.logger.name)
    return tmp_path / "cache"


@pytest.fixture
def threads():
    """`torch.set_num_threads`, undone after the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
