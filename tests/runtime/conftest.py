import pytest

from kit.dcs import Dcs
from kit.polled import TAGS


@pytest.fixture
def dcs():
    with Dcs() as server:
        server.start(TAGS)
        yield server
