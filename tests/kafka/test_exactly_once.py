import random

import pytest

from .faults import FAULTS, kill_at_random

pytestmark = pytest.mark.kafka


@pytest.mark.parametrize("fault", FAULTS)
def test_both_clients_give_the_librarys_results_exactly_once(sites, fault):
    fault(sites, 3 if fault is kill_at_random else 1, random.Random())
