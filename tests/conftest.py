import faulthandler
import gc
import os
from pathlib import Path

from gpe_dolfinx.runtime.environment import default_to_one_thread

default_to_one_thread()

from mpi4py import MPI  # noqa: E402

import hypothesis  # noqa: E402
import pytest  # noqa: E402

COMM = MPI.COMM_WORLD
PATIENCE = 240  # seconds, for one test
STDERR = pytest.StashKey()

hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    config.stash[STDERR] = os.dup(2)  # during a test, pytest captures the original


def pytest_runtest_setup(item):
    if item.get_closest_marker("launches") and COMM.size > 1:
        pytest.skip("starts processes of its own")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and COMM.size > 1:  # the other ranks may be waiting for this one
        os.write(
            item.config.stash[STDERR],
            f"\nrank {COMM.rank}: {item.nodeid} failed\n{report.longreprtext}\n".encode(),
        )
        COMM.Abort(1)
    return report


@pytest.fixture(autouse=True)
def in_step(pytestconfig):
    """Ranks end each test together. If they hang instead, they say where, and exit."""
    if COMM.size == 1:
        yield
        return
    faulthandler.dump_traceback_later(PATIENCE, exit=True, file=pytestconfig.stash[STDERR])
    yield
    gc.collect(1)
    COMM.Barrier()
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def folder(tmp_path):
    """A new folder that all ranks share."""
    return Path(COMM.bcast(tmp_path))
