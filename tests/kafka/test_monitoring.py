import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm_connectors.kafka import monitoring
from streamhsmm_connectors.kafka.metrics import WorkerMetrics
from streamhsmm_connectors.kafka.monitoring import Health, listening

from .broker import free_port
from .harness import get
from .offline import Partition
from .reference import two_levels


def shown_regimes(metrics):
    (family,) = (f for f in metrics.registry.collect() if f.name.endswith("regime_probability"))
    return {(sample.labels["key"], sample.labels["regime"]) for sample in family.samples}


def test_the_metrics_agree_with_the_events():
    partition, metrics = Partition(two_levels()), WorkerMetrics(Health())
    metrics.count(partition.send([("a", {"values": [0, 0, None, 4, 4, 4]}), ("a", "x")]))
    scores = [event["log_predictive"] for event in partition.events("posteriors")]
    expected = {
        "observations_total": 6,
        "alarms_total": 1,
        "rejected_total": 1,
        "latency_seconds_count": 1,
        "log_predictive": np.sum(scores) / 5,
        "state_bytes_total": sum(len(k + v) for k, v in partition.written["name.state"]),
        "ready": 0,
    }
    found = {name: metrics.registry.get_sample_value(f"streamhsmm_{name}") for name in expected}
    assert found == pytest.approx(expected)
    assert not shown_regimes(metrics)


def test_a_series_is_a_misfit_while_its_model_does_not_explain_it():
    history = two_levels().sample(1000, 0).values
    for model in (two_levels(), sh.fit(history, 2, catch_all=True).model):
        partition, metrics, counts = Partition(model), WorkerMetrics(Health()), []
        for shift in (0, 20, 0):
            pairs = [("same", history), ("moved", history + shift)]
            metrics.count(partition.send((key, {"values": xs.tolist()}) for key, xs in pairs))
            counts.append(metrics.registry.get_sample_value("streamhsmm_misfit_keys"))
        assert counts == [0, 1, 0]


def test_key_gauges_are_capped_and_follow_their_series():
    partition, metrics = Partition(), WorkerMetrics(Health(), key_gauges=2)
    metrics.count(partition.send([("a", 1), ("b\x1b\n", 1), ("c", 1)]))
    assert {key for key, _ in shown_regimes(metrics)} == {"a", "b\\x1b\\n"}
    metrics.count(partition.send([("b\x1b\n", None)]))
    partition.publish(two_levels())
    metrics.count(partition.send([("a", 1), ("c", 1)]))
    assert shown_regimes(metrics) == {(key, name) for key in "ac" for name in ("low", "high")}
    metrics.keep_only(lambda key: False)
    assert not shown_regimes(metrics)


def test_the_endpoints_follow_the_workers_reports(monkeypatch):
    health, port = Health(), free_port()
    monkeypatch.setattr(monitoring, "READY_SECONDS", 600)
    with listening(("127.0.0.1", port), WorkerMetrics(health).registry, health):
        assert get(port, "/readyz") == (503, "starting\n")
        health.ready()
        assert get(port, "/readyz") == (200, "ok\n")
        monkeypatch.setattr(monitoring, "READY_SECONDS", -1)
        assert (get(port, "/readyz")[0], get(port, "/healthz")[0]) == (503, 200)
        monkeypatch.setattr(monitoring, "ALIVE_SECONDS", -1)
        assert get(port, "/healthz")[0] == 503
        assert get(port, "/other")[0] == 404
