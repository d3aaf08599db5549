"""Whether standard errors, diagnoses and changepoint intervals hold, on simulated histories."""

import warnings

import numpy as np

import streamhsmm as sh
from benchmarks.measure import print_table
from tests import models
from tests.families import CASES
from tests.models import gaussian, geometric, negative_binomial

DRAWS, STEPS = 40, 1000
TRUTHS = {
    "Gaussian, 1.5 deviations apart": models.model_of([gaussian(0), gaussian(1.5)], geometric(30)),
    "Three Gaussian regimes": models.model_of(
        [gaussian(0), gaussian(2.5, 2), gaussian(6)], negative_binomial(25, 4)
    ),
} | {
    family: models.model_of(CASES[family].emissions, negative_binomial(30, 4))
    for family in ("autoregressive", "jump")
}


def covered(fitted, truth):
    """For each entry with a standard error, whether 1.96 of them reach the truth."""
    for name, error in fitted.standard_errors().items():
        found, true = (np.ravel(value_of(model, name)) for model in (fitted.model, truth))
        for miss, reach in zip(np.abs(found - true), 1.96 * np.ravel(error), strict=True):
            if reach != 0:  # one at a bound, or undetermined, counts as a miss
                yield "emission" in name, miss <= reach < np.inf


def value_of(model, name):
    if name == "transitions":
        return model.transitions
    regime, part, field = name.split(".")
    return getattr(getattr(model.regimes[model.names.index(regime)], part), field)


def held(model, sample):
    """For each changepoint that is probably real, whether its interval holds a true one."""
    low, high, probs = sh.segment(model, sample.values).intervals(0.9, n=200)
    inside = (low[:, None] <= sample.changepoints) & (sample.changepoints <= high[:, None])
    return inside.any(axis=1)[probs > 0.9]


def right_models():
    rows = []
    for name, content in TRUTHS.items():
        truth, entries, intervals, passed = sh.Model.from_dict(content), [], [], []
        for seed in range(DRAWS):
            sample = truth.sample(STEPS, seed)
            fitted = sh.fit(sample.values, start=truth)
            entries += covered(fitted, truth)
            intervals += list(held(fitted.model, sample))
            passed.append(fitted.diagnose().passed)
        of_emission, holds = np.transpose(entries)
        shares = holds[of_emission], holds[~of_emission], intervals, passed
        rows.append((name, *(f"{np.mean(share):.1%}" for share in shares)))
    header = ["Emissions, 95%", "Durations and transitions, 95%", "Changepoints, 90%", "Passes"]
    print_table(f"Coverage over {DRAWS} histories of {STEPS:,}", ["Model", *header], rows)


def wrong_models():
    def ar(intercept):
        fields = {"intercept": intercept, "coefficients": [0.15], "variance": 1}
        return {"family": "autoregressive"} | fields

    def student(mean):
        return {"family": "student_t", "mean": mean, "scale": 1, "dof": 6}

    def volatile(mean):
        return {"family": "stochastic_volatility", "mean": mean, "variance": 1, "dof": 8}

    plain = [gaussian(0), gaussian(5)]
    start, rows = sh.Model.from_dict(models.model_of(plain, geometric(40))), []
    for name, emissions, duration in [
        ("Student-t(6) noise", [student(0), student(5)], geometric(40)),
        ("AR(1), 0.15", [ar(0), ar(4.25)], geometric(40)),
        ("A variance for each segment", [volatile(0), volatile(5)], geometric(40)),
        ("Durations of shape 4", plain, negative_binomial(40, 4)),
    ]:
        truth = sh.Model.from_dict(models.model_of(emissions, duration))
        fits = (sh.fit(truth.sample(STEPS, seed).values, start=start) for seed in range(DRAWS))
        checks = [fitted.diagnose().checks for fitted in fits]
        failures = np.mean([[not check.passed for check in c.values()] for c in checks], axis=0)
        rows.append((name, *(f"{share:.0%}" for share in failures)))
    print_table("Failures of a Gaussian, geometric fit", ["The truth has", *checks[0]], rows)


def main():
    warnings.simplefilter("ignore", UserWarning)
    right_models()
    wrong_models()


if __name__ == "__main__":
    main()
