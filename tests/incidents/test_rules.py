import numpy as np
import pytest
from scipy import signal

import streamhsmm as sh
from benchmarks.incidents import raw_score, standard_score

from .feeds import AT, LENGTH, STEPS, during, noise, pump, pump_model, told

WAVE = 20 * np.sin(STEPS / 46)
SMOOTH = signal.lfilter([0.31], [1, -0.95], noise())
RISE = 10 * (STEPS % 100 >= 40)

# The kind, the values, the model, and how long the trouble lasts.
TROUBLES = {
    "a wild value": ("spike", noise() + 10 * during(1), None, 1),
    "a dip": ("spike", noise() - 10 * during(1), None, 1),
    "a burst": ("spike", noise() + 10 * during(5), None, 5),
    "a value that is wild at its phase": ("spike", WAVE + noise() + 14 * during(1), None, 1),
    "a constant that moves": ("spike", 0.1 + during(1), None, 1),
    "a huge step": ("new_regime", noise() + 1e6 * during(200), None, 200),
    "a small step": ("new_regime", noise() + 2 * during(200), None, 200),
    "more spread": ("new_regime", noise() * (1 + during(300)), None, 300),
    "a stuck sensor": ("new_regime", noise() * ~during(200), None, 200),
    "a new shape": ("new_regime", np.where(during(150), SMOOTH, noise()), None, 150),
    "a level between two": ("new_regime", np.where(during(50), 5 + noise(), pump()), None, 50),
    "a misfit": ("new_regime", np.where(during(50), 5 + noise(), pump()), pump_model(), 50),
    "no rise": (
        "new_regime",
        noise() + np.roll(RISE, -40) * ~during(60),
        sh.Model.default(100),
        60,
    ),
    "a pump that stays on": ("overdue", pump(400), None, 400),
    "the same, under its model": ("overdue", pump(400), pump_model(), 400),
    "gaps": ("silent", np.where(during(40), np.nan, noise()), None, 40),
}


@pytest.mark.parametrize("name", TROUBLES)
def test_one_trouble_is_one_incident_with_an_end(name):
    kind, values, model, length = TROUBLES[name]
    began, ended = told(values, model)
    assert (began.kind, began.resolved_at) == (kind, None)
    assert AT - 10 <= began.began_at <= min(AT + 25, began.detected_at)
    assert AT <= began.detected_at <= AT + length + 3
    assert 0.5 < began.severity <= 1
    assert ended == began
    assert AT + length <= ended.resolved_at < AT + length + 150


def test_a_spike_gives_its_channel_and_values():
    values = np.column_stack([noise(1), 100 + noise(2) + 30 * during(1), noise(3)])
    began, _ = told(values)
    assert (began.channel, began.observed) == (1, values[AT, 1])
    assert began.expected == pytest.approx(100, abs=0.5)


def test_severity_ranks_incidents_whatever_the_units():
    severities = [
        [told(unit * (noise() + size * during(1)) + 7)[0].severity for size in (8, 16, 64)]
        for unit in (1, 1e-3, 1e6)
    ]
    assert severities[0] == sorted(set(severities[0]))
    np.testing.assert_allclose(severities[1:], [severities[0]] * 2, rtol=1e-3)


def test_a_regime_is_overdue_by_its_duration_law_with_no_history():
    values = np.append(np.zeros(50), np.full(200, 10.0)) + noise()[:250]
    [incident] = sh.Detector(pump_model(), incidents=True).update_many(values).incidents
    assert (incident.kind, incident.began_at, round(incident.expected)) == ("overdue", 50, 50)


@pytest.mark.parametrize(("size", "length"), [(15, 1), (8, 100), (np.nan, 30)])
def test_what_recurs_becomes_usual(size, length):
    values = noise() + np.where(
        (STEPS >= 1000) & (length + 1 > STEPS % 333) & (STEPS % 333 > 0), size, 0
    )
    assert [each.began_at for each in told(values)[::2]] == [1000, 1333]


def test_a_lasting_step_becomes_usual_and_so_does_the_way_back():
    began, ended = told(noise() + 50 * during(1200, 1200))
    assert (began.kind, began.began_at, ended.resolved_at) == ("new_regime", 1200, 1599)


def test_a_huge_spike_hides_nothing():
    values = noise() + 1e300 * during(1, 1500) + 10 * during(1, 1700) + 3 * during(100)
    assert [each.kind for each in told(values)[::2]] == ["spike", "spike", "new_regime"]


def test_old_extremes_are_forgotten():
    values = np.random.default_rng(0).normal(size=25_000)
    values[[1500, 2000, 2500, 24_000]] = 30
    assert [each.began_at for each in told(values)[::2]] == [1500, 2000, 24_000]


@pytest.mark.parametrize(
    "values", [WAVE + noise(), pump(), 0.05 * STEPS + noise(), 3.0 * STEPS, np.full(LENGTH, 0.1)]
)
def test_a_feed_that_goes_on_as_before_has_none(values):
    assert told(values) == []


def test_noise_has_about_one_in_100_000():
    rng = np.random.default_rng(0)
    assert sum(len(told(rng.normal(size=51_000))) // 2 for _ in range(8)) <= 4


@pytest.mark.parametrize(
    ("law", "parameter"), [("exponential", 1), ("standard_t", 5), ("poisson", 0.05)]
)
def test_so_have_heavy_tails_and_rare_counts(law, parameter):
    draw = getattr(np.random.default_rng(1), law)
    assert sum(len(told(draw(parameter, size=101_000))) // 2 for _ in range(20)) <= 20


@pytest.mark.parametrize(("value", "kinds"), [(14, []), (30, ["spike"]), (-8, ["spike"])])
def test_a_heavy_tail_excuses_values_on_its_own_side_and_only_so_far(value, kinds):
    values = np.where(during(1), value, np.random.default_rng(0).exponential(size=LENGTH))
    assert [each.kind for each in told(values)[::2]] == kinds


def test_two_spikes_are_not_a_tail():
    values = noise()
    values[[1200, 1600, AT]] = 7, 7, 11
    assert [each.began_at for each in told(values)[::2]] == [1200, 1600, AT]


@pytest.mark.parametrize("step", [1, 1 / 60])
@pytest.mark.parametrize(("count", "kinds"), [(2, []), (3, ["spike"])])
def test_a_count_may_pass_its_range_by_one_step(step, count, kinds):
    counts = np.where(during(1), count, noise(1) > 1.6)
    assert [each.kind for each in told(step * counts)[::2]] == kinds


def test_one_spike_on_a_constant_is_not_its_step():
    assert [each.began_at for each in told(1000 * during(1, 1200) + during(1))[::2]] == [1200, AT]


def test_a_rare_count_that_comes_more_often_is_a_new_regime():
    began, _ = told(np.random.default_rng(0).poisson(np.where(during(200), 0.3, 0.05)))
    assert began.kind == "new_regime"
    assert AT < began.detected_at < AT + 100


def test_the_benchmarks_score_has_its_published_anchors():
    windows = [(200, 299), (600, 699)]
    assert standard_score([([], windows, 1000)]) == 0
    assert standard_score([([10, 200, 250, 600], windows, 1000)]) == pytest.approx(100)
    assert raw_score([160, 200, 600, 999], windows, 1000) == pytest.approx(2 - 0.22)
