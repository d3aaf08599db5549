"""Each detector as a function from a series to its (detected_at, changed_at) pairs."""

import cpd
import numpy as np
import ruptures
from changepoint_online import Focus, Gaussian
from river import drift

import streamhsmm as sh


def ours(xs, model=None, threshold=0.9):
    alarms = sh.Detector(model, threshold=threshold).update_many(xs).alarms
    return [(alarm.detected_at, alarm.changed_at) for alarm in alarms]


def standardised(xs):
    """By the values so far. The peers assume units of about 1, and nothing live may see more."""
    counts, shifted = np.arange(1, len(xs) + 1), xs - xs[0]
    means = shifted.cumsum() / counts
    deviations = np.sqrt(((shifted**2).cumsum() / counts - means**2).clip(min=0))
    steady = np.where(deviations > 0, deviations, np.inf)
    return np.where(counts > 2, (shifted - means) / steady, 0)


def from_river(make):
    def detect(xs):
        detector, found = make(), []
        for t, x in enumerate(standardised(xs).tolist()):
            detector.update(x)
            if detector.drift_detected:
                found.append((t, t))
        return found

    return detect


def doctor(xs):
    steps = cpd.Bocpd(hazard=1 / 250, max_run_length=200).update_many(standardised(xs))
    return [(t, t - step.run_length_mode) for t, step in enumerate(steps) if step.alert and t]


def focus_on_unit_noise(xs, threshold):
    detector, begin, found = Focus(Gaussian()), 0, []
    for t, x in enumerate(xs.tolist()):
        detector.update(x)
        if detector.statistic() >= threshold:
            found.append((t, begin + detector.changepoint()["changepoint"]))
            detector, begin = Focus(Gaussian()), t + 1
    return found


def focus(xs):
    """FOCuS has no default threshold. With this one, false alarms on normal noise are rare."""
    return focus_on_unit_noise(standardised(xs), 10)


def pelt(xs):
    """Offline: it sees the whole standardised series. The penalty is BIC's."""
    search = ruptures.KernelCPD("linear").fit((xs - xs.mean()) / (xs.std() or 1))
    return [(len(xs), change) for change in search.predict(pen=2 * np.log(len(xs)))[:-1]]


DETECTORS = {
    "streamhsmm": ours,
    "river ADWIN": from_river(drift.ADWIN),
    "river PageHinkley": from_river(drift.PageHinkley),
    "river KSWIN": from_river(lambda: drift.KSWIN(seed=0)),
    "changepoint-doctor": doctor,
    "FOCuS": focus,
    "ruptures PELT (offline)": pelt,
    "no change": lambda xs: [],
}
