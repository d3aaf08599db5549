import os

import pytest

from .broker import Broker, missing_tools
from .harness import CLIENTS, Site


@pytest.fixture(scope="session")
def require():
    """Skip for want of a program, except in CI, where that is a failure."""

    def check(missing):
        if missing:
            end = pytest.fail if os.environ.get("CI") else pytest.skip
            end(f"not installed: {', '.join(missing)} (see .ci/system-packages)")

    return check


@pytest.fixture(scope="session")
def broker(require):
    require(missing_tools())
    with Broker(secure=True) as running:
        yield running


@pytest.fixture(params=CLIENTS)
def site(request, broker):
    with Site(broker, request.param, partitions=1) as fresh:
        yield fresh


@pytest.fixture
def sites(broker):
    with Site(broker, CLIENTS[0]) as one, Site(broker, CLIENTS[1]) as other:
        yield [one, other]
