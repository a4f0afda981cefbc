"""Fixtures. Tests marked `parallel` also run under mpirun, where each must pass on every rank."""

import ctypes
import gc
import logging
import math
import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from mpi4py import MPI

import femag  # noqa: F401

#: Two constants of MPICH's mpi.h, and the callbacks that it holds.
MPIX_ASYNC_DONE, MPIX_STREAM_NULL = 1, 0x3C000000
KEPT = []

settings.register_profile("femag", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("femag")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Give each rank a temporary folder of its own: in a common one, their clean-ups collide."""
    if MPI.COMM_WORLD.size > 1:
        config.option.basetemp = tempfile.mkdtemp(prefix="rank", dir=config.option.basetemp)
    if MPI.COMM_WORLD.size > os.cpu_count():
        config.add_cleanup(yield_while_waiting())


def yield_while_waiting():
    """Let a rank that waits give up its core, as Open MPI does and MPICH does not.

    Otherwise ranks that share a core take twice as long. Returns what ends that.
    """
    start = getattr(ctypes.CDLL(MPI.__file__), "MPIX_Async_start", None)
    ended = []

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
    def poll(_):
        os.sched_yield()
        return MPIX_ASYNC_DONE if ended else 0

    if start is not None:
        start(poll, None, MPIX_STREAM_NULL)
    KEPT.append(poll)
    return lambda: ended.append(True)


#: Two workers begin with these, so that each compiles other kernels and forms.
FIRST = ["coulomb", "transport", "demag", "dynamics", "resume", "docs", "demos"]
#: These files start other processes, or set up many demag operators.
SLOW = "bem cli clusters coulomb demag demos docs open_boundary package prisms ranks readers resume"
SLOW += " periodic_demag periodic_meshes periodic_states spin_waves"
SLOW += " onsets pictures shared_files small_motions solids thermal transport"
SLOW += " adaptation switching weak_drives interfaces junctions heating regular_meshes scale"
SLOW += " threads"
#: Three ranks on two cores take three times as long as two. So they get what depends on the
#: partition: the tests in these files, and those with these words in their names.
THREE = "fields grid grid_demag mesh output seams system terms unknowns"
THREE_BY_NAME = ("test_ranks_", "_conserved_", "_of_format_", "each_field_is_petscs")


def where_to_run(file, name, marks, is_first):
    """Return the numbers of ranks on which `make test` runs a case."""
    if "parallel" not in marks:
        return ["one"]
    if "long" in marks:
        return ["two" if "on_two" in marks and is_first else "one"]
    of_partition = file in THREE.split() or any(word in name for word in THREE_BY_NAME)
    several = "three" if of_partition and file != "ranks_agree" else "two"
    # A comparison of the ranks with one alone has both in it.
    return [several] if name.startswith("test_ranks_") else ["one", several]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    place = {name: i for i, name in enumerate(FIRST)}
    # A process that has started JAX must not fork, as sweeps do.
    place["device"] = place["device_sublattices"] = math.inf
    seen = set()
    for item in items:
        file, marks = item.path.stem.removeprefix("test_"), {m.name for m in item.iter_markers()}
        if "long" not in marks and file not in SLOW.split():
            item.add_marker("fast")
        kind = item.originalname, "grid" in item.name.partition("[")[2]
        for ranks in where_to_run(file, item.name, marks, is_first=kind not in seen):
            item.add_marker(ranks)
        seen.add(kind)
    items.sort(key=lambda item: place.get(item.path.stem.removeprefix("test_"), len(place)))
    gc.freeze()  # The collector need not search all that is loaded.


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "femag")
    return caplog


def pytest_runtest_logreport(report):
    """A failure on one rank would leave the others waiting."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, file=sys.__stderr__, flush=True)
        os._exit(1)
