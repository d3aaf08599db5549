import json
import signal

import pytest

from tests.paging.incidents import firing, resolved
from tests.scripted import Scripted

from .harness import QUICK, Process, wait_for

pytestmark = pytest.mark.kafka


def test_an_offset_is_committed_only_after_delivery_and_open_incidents_outlive_a_kill(site):
    topic, accepted, is_up = site.topics.of("incidents"), [], True

    def answer(request):
        if is_up:
            accepted.extend(json.loads(request.body))
        return 200 if is_up else 503, b""

    def sent():
        """An alert that is firing ends long after its start."""
        return [(a["labels"]["key"], a["endsAt"] > "2025") for a in accepted]

    def publish(*events):
        for event in events:
            site.admin.append(topic, json.dumps(event).encode())

    def start():
        connection = ["--bootstrap-servers", site.broker.address, "--client", site.client, *QUICK]
        flags = ["--name", site.topics.name, "--alertmanager", alertmanager.url]
        site.processes.append(Process(["notify", *flags, *connection], site.folder))
        return site.processes[-1]

    site.admin.create_topic(topic, 1, {})
    wait_for(lambda: site.admin.partition_count(topic))
    with Scripted(answer) as alertmanager:
        publish(firing("open"), "no event", firing("over"), resolved("over"))
        first = start()
        first.wait_for(lambda: len(first.logged("delivered")) == 3)
        assert sent()[:3] == [("open", True), ("over", True), ("over", False)]
        assert accepted[0]["labels"]["source"] == site.topics.name
        is_up = False
        publish(firing("late"), resolved("late"))
        first.wait_for(lambda: first.logged("delivery failed"))
        first.end(signal.SIGKILL)

        accepted.clear()
        is_up = True
        second = start()
        second.wait_for(lambda: {("open", True), ("late", False)} <= set(sent()))
        assert [each for each in sent() if each[0] != "open"] == [("late", True), ("late", False)]
        assert second.end() == 0
