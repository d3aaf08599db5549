import numpy as np
import pytest
from scipy import stats

import streamhsmm as sh
from tests import models
from tests.models import gaussian, geometric, negative_binomial

THREE = models.model_of([gaussian(0), gaussian(4), gaussian(9)], negative_binomial(10, 3))
CHAIN = 3 + 2  # a free transition from each regime, and the first regime


def test_bic_of_one_normal_regime_is_the_textbooks():
    xs = np.random.default_rng(0).normal(size=200)
    log_likelihood = stats.norm(xs.mean(), xs.std()).logpdf(xs).sum()
    start = sh.Model.from_dict(models.model_of([gaussian(0)], geometric(1e12)))
    fitted = sh.fit(np.append(xs, [np.nan] * 50), start=start, fixed="duration")
    assert fitted.bic == pytest.approx(2 * np.log(200) - 2 * log_likelihood)


@pytest.mark.parametrize(
    ("content", "constraints", "parameters"),
    [
        (THREE, {}, 3 * 4 + CHAIN),
        (THREE, {"tied": ["variance", "duration"]}, 3 + 1 + 2 + CHAIN),
        (THREE, {"fixed": ["a", "transitions", "initial"]}, 2 * 4),
        (models.model_of([gaussian([0] * 3, np.eye(3))], geometric(9)), {}, 3 + 6 + 1),
        (models.roomy("categorical"), {}, 2 * (2 + 2) + 1),
    ],
)
def test_bic_counts_each_free_parameter_once(content, constraints, parameters):
    model = sh.Model.from_dict(content)
    fitted = sh.fit(model.sample(100, seed=0).values, start=model, max_iterations=1, **constraints)
    assert fitted.bic == pytest.approx(parameters * np.log(100) - 2 * fitted.log_likelihood)
