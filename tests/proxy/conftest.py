from contextlib import ExitStack

import pytest

from tests.proxy.wire import Rig


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def make(stack):
    def make(**settings):
        sockets = ExitStack()
        rig = Rig(sockets, **settings)
        stack.callback(rig.stop)
        stack.push(sockets)  # closed first
        return rig

    return make


@pytest.fixture
def rig(make):
    return make()
