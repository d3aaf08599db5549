"""A partition of the Kafka service, resumed from the topics that the release wrote."""

import base64
import json

from streamhsmm_connectors.kafka.client import Record
from tests.kafka.offline import Partition

from . import SAMPLES, sequels

PATH = SAMPLES / "kafka.json"


def resumed():
    topics, partition = json.loads(PATH.read_text()), Partition()
    state = topics["state"].items()
    partition.written["name.state"] = [(k.encode(), base64.b64decode(v)) for k, v in state]
    partition.restart()
    models = [Record(i, 0, None, value.encode()) for i, value in enumerate(topics["models"])]
    assert partition.catalog.take(models, len(models)) == []
    return partition


def go_on(key):
    partition = resumed()
    partition.send([(key, {"values": sequels.stream("level")[sequels.PAST :]})])
    changes = {event["index"]: event["changed_at"] for event in partition.events("alarms")}
    kept = "index", "run_length", "regime_probs", "change_prob", "log_predictive", "model_version"
    pairs = zip(partition.events("posteriors"), partition.events("forecasts"), strict=True)
    reports = [
        {name: posterior[name] for name in kept}
        | {"level": forecast["forecast_mean"], "changed_at": changes.get(posterior["index"])}
        for posterior, forecast in pairs
    ]
    return sequels.summary(reports)
