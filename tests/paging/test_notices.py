import json
import random

import pytest

from streamhsmm_connectors.paging.labels import key_of, labels_in
from streamhsmm_connectors.paging.notices import Notice

from .incidents import firing, resolved

BEGAN = "It began at 12:00:00 UTC on 1 March 2024"
UNTIMED = {"began_time": None, "detected_time": None}


def notice(event):
    return Notice.parse(json.dumps(event).encode())


@pytest.mark.parametrize(
    ("event", "sentence"),
    [
        (firing(), f"pump spiked to 95, where about 20.1 is usual. {BEGAN}."),
        (
            resolved(observed=0.00123456),
            "Resolved: pump dipped to 0.00123, where about 20.1 is usual. "
            f"{BEGAN}, and lasted 14 minutes.",
        ),
        (
            firing(kind="new_regime", expected=999.9, observed=1234567.8, channel=2, **UNTIMED),
            "pump (channel 2) began to behave as it has not before: "
            "it was at 1,234,568, where about 1,000 is usual.",
        ),
        (
            firing(None, expected=0.99991, observed=0.99972, **UNTIMED),
            "The feed dipped to 0.9997, where about 0.9999 is usual.",
        ),
        (
            firing(kind="overdue", expected=40.2, observed=300, **UNTIMED),
            "pump stayed in one state for 300 readings, where about 40 is usual.",
        ),
        (
            resolved(kind="silent", expected=60, observed=600, expired=True),
            "No longer watched, and not seen to recover: pump went silent: "
            f"no reading for 10 minutes, where the usual wait is 60 seconds. {BEGAN}.",
        ),
        (
            firing("\x1b[2J\n", kind="silent", expected=1, observed=20, **UNTIMED),
            "\\x1b[2J\\n went silent: no value in 20 records in a row.",
        ),
        (firing(kind="new_regime", observed=None, **UNTIMED), "pump had an incident: new regime."),
    ],
)
def test_the_sentence(event, sentence):
    assert notice(event).sentence() == sentence


def test_an_incident_has_one_identity():
    same = firing(), resolved(), firing(event="ongoing")
    others = firing("fan"), firing(kind="silent"), firing(detected_at=9), firing(**UNTIMED)
    assert len({notice(event).identity for event in same}) == 1
    assert len({notice(event).identity for event in (*same, *others)}) == 5


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("key", ["a"]),
        ("kind", None),
        ("status", "over"),
        ("severity", "high"),
        ("observed", 10**400),
        ("expected", float("nan")),
        ("began_time", "yesterday"),
        ("resolved_time", "0001-01-01T00:00:00+05:00"),
    ],
)
def test_a_wrong_field_is_named(field, value):
    with pytest.raises(ValueError, match=f"its {field} "):
        notice(firing() | {field: value})


@pytest.mark.parametrize("name", ["up", 'rate(a{b="c"}[5m])', '(1 - a{b="}"})'])
def test_labels_come_back_out_of_a_key(name):
    rng = random.Random(0)

    def text():
        return "".join(rng.choices('a{}=",\\\né\x1b', k=rng.randrange(8)))

    for _ in range(300):
        labels = {text(): text() for _ in range(rng.randrange(4))}
        assert labels_in(key_of(name, labels)) == labels
