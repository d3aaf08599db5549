import contextlib

import pytest

from streamhsmm_connectors.kafka.connection import connect
from streamhsmm_connectors.kafka.models import Catalog
from streamhsmm_connectors.kafka.publisher import Publisher
from streamhsmm_connectors.kafka.reader import Layout, Reader
from streamhsmm_connectors.kafka.state_format import Charter

from .offline import base_edition
from .reference import two_levels

pytestmark = pytest.mark.kafka


def test_restoring_a_version_puts_back_every_series_model(sites):
    pooled, own, later = (two_levels(low) for low in (1, 2, 3))
    for site in sites:
        with contextlib.closing(connect(site.client, site.admin.settings)) as client:
            charter = Charter(site.topics.input, base_edition(), Layout(), None)
            publisher = Publisher(client, site.topics, charter, Reader(charter.input, Layout()))
            assert [report["version"] for report in publisher.publish(pooled)] == [1]
            for model, key in [(own, "a"), (b"broken", None), (later, "b")]:
                site.publish(model, key)
            for version in (3, 99):
                with pytest.raises(ValueError, match=f"no usable model of version {version}"):
                    list(publisher.restore(version))
            assert [report["version"] for report in publisher.restore(2)] == [5, 6]
            catalog = Catalog(base_edition())
            catalog.take(client.read(site.topics.of("models"), 0, 0, 6), 6)
            assert [catalog.edition_for(key).model for key in "ab"] == [own, pooled]
