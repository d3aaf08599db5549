from unittest import mock

import pytest

from streamhsmm_connectors.kafka import survey
from streamhsmm_connectors.kafka.client import Record

from .offline import Partition

STRAY = Record(0, 0, b"a", b'{"value": 1}')


@pytest.mark.parametrize(("misses", "strays", "looks"), [(2, [("a", 0, 1)], 3), (9, [], 5)])
def test_a_look_that_brings_nothing_is_taken_again_a_few_times(misses, strays, looks, monkeypatch):
    monkeypatch.setattr(survey, "SECONDS", 0)
    here, client = Partition(), mock.Mock()
    client.ends.return_value, client.glance.side_effect = {1: 1}, [[]] * misses + [[STRAY]]
    looking = survey.Survey(here.service)
    assert not list(looking.strays(client, {0: here.state}, 2))  # it holds no series yet
    here.send([("a", {"value": 1})])
    found = [each for _ in range(10) for each in looking.strays(client, {0: here.state}, 2)]
    assert (found, client.glance.call_count) == (strays, looks)
