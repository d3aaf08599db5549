import logging
import shutil

import pytest

from tests.kafka.conftest import require  # noqa: F401
from tests.scripted import Scripted

from .servers import Alertmanager


@pytest.fixture(autouse=True)
def _own_logging(monkeypatch):
    """The commands take over the process's logging."""
    monkeypatch.setattr(logging.root, "handlers", [])
    loggers = logging.root, logging.getLogger("streamhsmm")
    levels = [logger.level for logger in loggers]
    yield
    for logger, level in zip(loggers, levels, strict=True):
        logger.setLevel(level)


@pytest.fixture(scope="session")
def servers(require):  # noqa: F811
    programs = "prometheus", "promtool", "prometheus-alertmanager"
    require([program for program in programs if not shutil.which(program)])


@pytest.fixture
def alertmanager(servers, tmp_path):
    with Scripted() as pager, Alertmanager(tmp_path, pager) as running:
        yield running
