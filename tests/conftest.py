"""Fixtures. Tests marked `parallel` also run under mpirun, where each must pass on every rank."""

import logging
import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from mpi4py import MPI

import femag  # noqa: F401

settings.register_profile("femag", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("femag")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Give each rank a temporary folder of its own: in a common one, their clean-ups collide."""
    if MPI.COMM_WORLD.size > 1:
        config.option.basetemp = tempfile.mkdtemp(prefix="rank", dir=config.option.basetemp)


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
