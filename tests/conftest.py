import logging
import os
import shutil

import pytest

from benchmarks.traces import find, missing


def pytest_configure(config):
    config.addinivalue_line("markers", "service(*programs): needs these programs on PATH")
    # Debian puts servers in sbin, which is not on an ordinary user's PATH.
    os.environ["PATH"] += os.pathsep + "/usr/sbin"


def lacking(reason):
    """A test is skipped for what a machine lacks, except under CI, which must have it all."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def pytest_runtest_setup(item):
    for marker in item.iter_markers("service"):
        for program in marker.args:
            if shutil.which(program) is None:
                lacking(f"{program} is not installed")


@pytest.fixture(autouse=True)
def _log_level():
    """A command that is run in this process sets it, and would then fill a later `caplog`."""
    yield
    logging.getLogger("sojourn").setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def traces():
    for name in ("llm-inference.csv", "news-site.csv", "news-site.haproxy.log"):
        if not (path := find(name)):
            lacking(missing(name))
    return path.parent
