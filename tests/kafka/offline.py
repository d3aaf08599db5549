"""One partition of a service, with a list in place of each topic."""

import json
from collections import defaultdict

from streamhsmm.filter.settings import Settings
from streamhsmm.model.default import default_model
from streamhsmm_connectors.kafka.client import Record
from streamhsmm_connectors.kafka.models import Catalog, Edition, publication
from streamhsmm_connectors.kafka.processing import parcels, process
from streamhsmm_connectors.kafka.reader import Layout, Reader
from streamhsmm_connectors.kafka.service import Service
from streamhsmm_connectors.kafka.state import PartitionState
from streamhsmm_connectors.kafka.topics import Topics

from .harness import encoded

TOPICS = Topics("feed", "name")


def base_edition(model=None, settings=None):
    return Edition(0, model or default_model(), settings or Settings())


def service_of(topics, base=None, layout=None, registry=None, **options):
    reader = Reader(topics.input, layout or Layout(), registry)
    return Service(topics, base or base_edition(), reader, **options)


class Partition:
    def __init__(self, model=None, settings=None, **options):
        self.service = service_of(TOPICS, base_edition(model, settings), **options)
        self.catalog = Catalog(self.service.base)
        self.written = defaultdict(list)
        self.restart()

    def restart(self, compacted=False):
        log = self.compacted().items() if compacted else self.written["name.state"]
        self.state = PartitionState.restore(
            "feed", (Record(0, 0, key, value) for key, value in log)
        )

    def compacted(self):
        return {k: value for k, value in dict(self.written["name.state"]).items() if value}

    def publish(self, model, key=None):
        """Return the refusals."""
        value, offset = publication(key, model), self.catalog.offset
        return self.catalog.take([Record(offset, 0, None, value)], offset + 1)

    def send(self, pairs, time=0):
        """One transaction."""
        numbered = enumerate(pairs, self.state.offset)
        records = [Record(offset, time, *encoded(*pair)) for offset, pair in numbered]
        outcome = process(self.service, self.catalog, self.state, 0, records)
        for topic, _, keys, values in parcels(self.service, outcome, defaultdict(lambda: 1)):
            self.written[topic] += zip(keys, values, strict=True)
        return outcome

    def events(self, kind):
        return [json.loads(value) for _, value in self.written[TOPICS.of(kind)]]

    def places(self):
        return [(event["key"], event["index"]) for event in self.events("posteriors")]
