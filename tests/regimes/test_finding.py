"""What a detector with learn=True finds in a stream that it knows nothing of."""

import numpy as np
import pytest
from scipy.signal import lfilter

import streamhsmm as sh
from tests.regimes import simulated
from tests.regimes.simulated import creep, steps

N = 6000
T = np.arange(N)


def learn(values, **options):
    detector = sh.Detector(learn=True, **options)
    return detector, detector.update_many(values)


def names_at_ends(trace, length=100):
    return [int(name.removeprefix("regime_")) for name in trace.regime[length - 1 :: length]]


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(simulated.KINDS)))
def test_it_comes_close_to_the_true_models_filter(kind, seed):
    model = simulated.random_model(kind, 2 + seed % 5, 60, seed)
    values, regimes, scored = simulated.scored_sample(model, 60, seed)
    trace = learn(values)[1]
    assert simulated.adjusted_rand_index(regimes[scored], trace.regime[scored]) > 0.7
    if kind == "levels":  # each other family would have to be compiled
        assert max(simulated.behind(model, values, regimes, scored)) < 0.03


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-12, 0), (1e30, 0), (0.01, 1e9)])
def test_regimes_are_named_in_order_of_first_sight_in_any_units(scale, offset):
    _, trace = learn(offset + scale * steps([0, 8, 0, -9, 8, 0]))
    assert names_at_ends(trace) == [0, 1, 0, 2, 1, 0]
    assert [alarm.changed_at for alarm in trace.alarms] == pytest.approx(
        range(100, 600, 100), abs=2
    )
    assert [(a.from_regime[-1], a.to_regime[-1]) for a in trace.alarms[:2]] == [
        ("0", "1"),
        ("1", "0"),
    ]


def test_a_return_is_recognised_sooner_and_forecast_better():
    detector, trace = learn(steps([0, 6] * 20, 50))
    delays = [alarm.detected_at % 50 for alarm in trace.alarms]
    assert len(delays) == 39
    assert delays[0] > np.mean(delays[1:]) + 1
    assert trace.log_predictive[1000::50].mean() > trace.log_predictive[50] + 2
    detector.update_many(steps([0], 20))
    assert detector.expected_time_left() == pytest.approx(30, abs=3)
    assert detector.forecast(60).mean[[10, 50]] == pytest.approx([0, 6], abs=0.5)
    assert detector.forecast_quantiles([0.05, 0.95]) == pytest.approx([-1.64, 1.64], abs=0.25)


def _wave(periods):
    return np.sin(2 * np.pi * np.cumsum(1 / np.repeat(periods, 600)))


@pytest.mark.parametrize(
    ("change", "draw", "before", "after"),
    [
        ("level", lambda r, on: r.normal(size=2400) + 5 * on, 0, 5),
        ("spread", lambda r, on: r.normal(size=2400) * (1 + 3 * on), 1, 4),
        ("shape", lambda r, on: _wave([20, 7] * 2) + 0.02 * r.normal(size=2400), 20, 7),
        (
            "correlation",
            lambda r, on: (
                (3 * r.normal(size=(2400, 1)) + r.normal(size=(2400, 2)))
                * np.c_[on >= 0, 1 - 2 * on]
            ),
            0.9,
            -0.9,
        ),
    ],
)
def test_regimes_may_differ_in(change, draw, before, after):
    _, trace = learn(draw(np.random.default_rng(0), T[:2400] // 600 % 2))
    assert names_at_ends(trace, 600) == [0, 1, 0, 1]
    last = trace.alarms[-1]
    assert last.change == change
    assert (last.before, last.after) == pytest.approx((before, after), rel=0.15, abs=0.2)


ONE_REGIME = {
    "normal": lambda r: r.normal(size=100_000),
    "heavy tails": lambda r: r.standard_t(3, N),
    "skewed": lambda r: r.gamma(2, size=N),
    "exponential": lambda r: r.exponential(size=5 * N),
    "sparse counts": lambda r: r.poisson(0.05, N),
    "spikes": lambda r: r.normal(size=N) + 50 * (r.random(N) < 0.01),
    "memory": lambda r: lfilter([1], [1, -0.9], r.normal(size=N)),
    "slow drift": lambda r: T / 1000 + r.normal(size=N),
    "a noisy wave": lambda r: np.sin(T / 8) + 0.2 * r.normal(size=N),
    "a smooth stride": lambda r: np.sin(T[:, None] / 21 + [0, 1, 3]) + 0.01 * r.normal(size=(N, 3)),
    "ten channels": lambda r: 3 * r.normal(size=(N, 1)) + r.normal(size=(N, 10)),
    "a constant": lambda r: np.full(N, 7.0),
    "many gaps": lambda r: np.where(r.random((N, 2)) < 0.3, np.nan, r.normal(size=(N, 2))),
}


@pytest.mark.parametrize("kind", ONE_REGIME)
def test_what_goes_on_as_before_is_one_regime(kind):
    _, trace = learn(ONE_REGIME[kind](np.random.default_rng(1)))
    assert (trace.regime_names, trace.alarms) == (("regime_0",), [])
    assert np.isfinite(trace.log_predictive).all()


def _quantised(rng):
    return 33 + 0.05 * rng.normal(size=N) + 2.5 * rng.choice([-1, 0, 0, 0, 1], N // 2).repeat(2)


def _two_modes(rng, run=3):
    is_high = rng.random(N // run).repeat(run) < 0.3
    return np.where(is_high, rng.normal(100, 10, N), rng.normal(10, 1, N))


BEFORE_A_FALL = {
    "quantised": _quantised,
    "two modes": _two_modes,
    "bursts": lambda r: r.poisson(np.exp(2 + lfilter([0.3], [1, -0.9], r.normal(size=N)))),
    "long memory": lambda r: lfilter([1], [1, -0.99], r.normal(size=N)),
    "a random walk": lambda r: r.normal(size=N).cumsum(),
    "smooth": lambda r: lfilter([1], np.poly([0.97, 0.9]), r.normal(size=N)),
    "a slow wave": lambda r: np.sin(T / 40) + 0.01 * r.normal(size=N),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", BEFORE_A_FALL)
def test_a_lasting_fall_to_a_remote_level_is_told_at_once_and_keeps_a_new_name(kind, seed):
    values = BEFORE_A_FALL[kind](np.random.default_rng(seed))
    _, trace = learn(values - 3 * np.ptp(values) * (T >= 5000))
    assert any(5000 <= alarm.detected_at <= 5006 for alarm in trace.alarms)
    assert not set(trace.regime[5006:]) & set(trace.regime[:5000])


def test_a_slide_to_a_remote_level_gets_a_name_though_no_move_is_unusual():
    noise = lfilter([1], [1, -0.98], np.random.default_rng(0).normal(size=N))
    _, trace = learn(noise - np.clip(T - 5000, 0, 150))
    assert set(trace.regime[:5000]) == {"regime_0"}
    assert "regime_0" not in trace.regime[5150:]


def test_the_modes_of_a_mixture_go_by_one_name():
    _, trace = learn(_two_modes(np.random.default_rng(0), run=1))
    assert len(set(trace.regime[100:])) == 1
    assert all(alarm.detected_at < 100 for alarm in trace.alarms)


@pytest.mark.parametrize("draw", [_quantised, _two_modes])
def test_names_do_not_alternate_within_a_few_values(draw):
    _, trace = learn(draw(np.random.default_rng(0)))
    assert np.count_nonzero(np.diff(trace.regime_index)) < N / 200
    assert trace.regime_probs.sum(axis=1) == pytest.approx(1)


def test_a_brief_regime_is_told_when_it_lasts_or_has_a_label():
    bursts = steps(np.tile([0] * 9 + [20], 60), 5)
    detector, trace = learn(np.concatenate([bursts, steps([0, 20, 0], 50)]))
    assert [(a.changed_at, a.detected_at) for a in trace.alarms[6:]] == [(3050, 3066), (3100, 3100)]
    detector.update(20.0, regime="burst")
    assert len(detector.update_many(bursts).alarms) == 120


def test_a_brief_dip_after_a_long_calm_is_always_told():
    _, trace = learn(steps(np.tile([0] * 39 + [-20], 20), 5))
    assert [alarm.changed_at for alarm in trace.alarms[::2]] == list(range(195, 4000, 200))


def test_a_short_and_regular_cycle_is_told_without_delay():
    _, trace = learn(steps([0, 20] * 100, 8))
    assert [a.detected_at for a in trace.alarms[-100:]] == list(range(800, 1600, 8))


def test_an_alarm_survives_the_loss_of_the_announced_regime():
    values = steps([*([0] * 9 + [20]) * 20, *[-40] * 10], 5)
    assert learn(values, max_regimes=2)[1].alarms[-1].changed_at == 1000


@pytest.mark.parametrize("seed", [4, 8, 10])
def test_a_regime_that_took_in_others_is_split(seed):
    """In these draws the first steps pass for outliers, so one wide regime learns every level."""
    rng = np.random.default_rng(seed)
    regimes = np.repeat(rng.integers(1, 5, 240).cumsum() % 5, 25)
    _, trace = learn(4 * regimes + rng.standard_t(4, len(regimes)))
    assert simulated.adjusted_rand_index(regimes[-2000:], trace.regime[-2000:]) > 0.75


@pytest.mark.parametrize(("count", "length"), [(2, 60), (3, 40), (5, 40)])
def test_levels_that_a_feed_creeps_between_are_told_apart(count, length):
    """One wandering regime forecasts these nearly as well, and no single visit refutes it."""
    levels = 5 * (np.random.default_rng(0).integers(1, count, 40 * count).cumsum() % count)
    detector, _ = learn(creep(levels, length))
    rows = sorted(detector.summary(), key=lambda row: row.level)
    assert [row.level for row in rows] == pytest.approx(5 * np.arange(count), abs=0.7)
    assert [row.spread for row in rows] == pytest.approx([1.4] * count, abs=0.3)


def test_a_split_keeps_to_max_regimes_and_spares_a_labelled_regime():
    values = creep([0, 10, 5, 0, 5, 10] * 20, 30)
    assert len(learn(values, max_regimes=2)[0].model.names) == 2
    detector, _ = learn(creep([0, 5] * 2, 50))
    detector.update(5.0, regime="on")
    detector.update_many(creep([0, 5] * 30, 50))
    assert detector.model.names == ("on",)


@pytest.mark.parametrize(
    "draw",
    [lambda r: r.exponential(size=20_000), lambda r: r.normal(size=50_000).cumsum()],
    ids=["exponential", "random walk"],
)
def test_noise_that_began_as_one_regime_stays_one(draw):
    traces = [learn(draw(np.random.default_rng(seed)))[1] for seed in range(77, 97)]
    first_alarms = [trace.alarms[0].detected_at for trace in traces if trace.alarms]
    assert len(first_alarms) <= 4
    assert max(first_alarms, default=0) < 1000


def test_regimes_that_drift_together_are_merged_under_the_elders_name():
    gaps = np.append(np.linspace(6, 0, 30), np.zeros(10))
    detector, trace = learn(steps(np.c_[0 * gaps, gaps].ravel(), 80))
    assert "regime_1" in trace.regime[:200]
    assert detector.model.names == ("regime_0",)


def test_a_noiseless_switch_has_two_regimes():
    _, trace = learn(np.repeat([0.0, 5.0] * 4, 100))
    assert names_at_ends(trace) == [0, 1] * 4


def test_one_channel_among_many_is_enough():
    levels = np.zeros((4, 30))
    levels[1::2, 17] = 10
    _, trace = learn(steps(levels, 300))
    assert names_at_ends(trace, 300) == [0, 1, 0, 1]
    assert {alarm.channel for alarm in trace.alarms} == {17}


def test_the_least_useful_is_forgotten_and_its_name_is_not_used_again():
    levels = [0, 10] * 5 + [level for once in range(20, 120, 10) for level in (once, 0, 10)] + [20]
    detector = sh.Detector(learn=True, max_regimes=4)
    size, trace = len(detector.to_bytes()), detector.update_many(steps(levels))
    by_level = list(zip(levels, names_at_ends(trace), strict=True))
    assert {name for level, name in by_level if level <= 10} == {0, 1}
    assert [name for level, name in by_level if level > 10] == list(range(2, 13))
    assert max(len(step.regime_names) for step in trace) == len(detector.model.names) == 4
    assert len(detector.to_bytes()) < size + 20 < 48_000


def test_wild_values_leave_it_sound():
    values = steps([0, 8] * 6)
    values[[0, 1, 150, 151, 420, 700]] = 1e300, -1e300, np.inf, 1e-320, -1e160, 1e40
    detector, trace = learn(np.nan_to_num(values))
    assert np.isfinite([trace.log_predictive, trace.forecast_mean, trace.forecast_variance]).all()
    low, high, again, _ = trace.regime[899::100]
    assert low == again != high
    assert sh.Detector.from_bytes(detector.to_bytes()).model == detector.model
