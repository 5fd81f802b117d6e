import numpy as np
import pytest

from queuetune.estimator import Controller, Settings
from queuetune.estimator.ipa.windows.average import Average
from tests.reference import bursty
from tests.support import batch_of


def test_the_error_covers_dependence_between_windows():
    rng, means, errors = np.random.default_rng(1), [], []
    for _ in range(100):
        average = Average()
        for value in np.convolve(rng.normal(size=1010), np.ones(11), "valid"):
            average.add(np.array([value]), 1.0)
        mean, error = average.estimate()
        means.append(mean[0])
        errors.append(error[0])
    # Taking the windows as independent would give less than a third of this.
    assert np.mean(errors) == pytest.approx(np.std(means), rel=0.2)


@pytest.mark.slow
def test_the_gradients_error_is_its_spread_between_runs():
    means, errors = [], []
    for seed in range(60):
        controller = Controller(Settings(window=50, drop_cost=30, fixed=True))
        last = controller.feed(batch_of(bursty(seed, 20_000, [0.9]), [15]))[-1]
        means.append(last.average_gradient[0])
        errors.append(last.standard_error[0])
    assert np.mean(errors) == pytest.approx(np.std(means), rel=0.25)


def test_a_recent_average_forgets_and_states_no_error_too_early():
    average = Average(longest_batch=2)
    average.add(np.array([100.0]), 1.0)
    assert average.estimate()[1] is None
    for _ in range(70):
        average.add(np.array([6.0, 2.0]), 2.0)
    assert average.estimate()[0].tolist() == [3, 1]
