"""The rules for the next width, on errors that are exact powers of the width."""

import jax.numpy as jnp
import numpy as np
import pytest

from jax_galerkin._march.step_size import Trial, width_after_failure, width_after_success

N, NONE, NO = 18, Trial(jnp.zeros(()), jnp.zeros(())), jnp.array(False)


def trial(width, order=N, right=0.1):
    """An element of the `right` width has just the error that is allowed."""
    return Trial(jnp.asarray(width), jnp.asarray(width / right) ** order)


@pytest.mark.parametrize("width", [0.03, 0.06, 0.1])
def test_after_a_success_the_next_element_passes_with_little_to_spare(width):
    assert 0.2 < trial(width_after_success(N, trial(width), NONE, NO, NO)).excess < 1


def test_an_element_does_not_grow_just_after_a_rejection():
    assert width_after_success(N, trial(0.05), NONE, NO, ~NO) == 0.05


@pytest.mark.parametrize(("order", "right", "most_trials"), [(N, 0.3, 2), (0.5, 1e-16, 8)])
def test_failed_trials_soon_reach_a_width_that_passes(order, right, most_trials):
    trials = [NONE, trial(1.0, order, right)]
    while trials[-1].excess > 1:
        width = width_after_failure(N, trials[-1], trials[-2], declared=~NO, deep=NO)
        trials.append(trial(width, order, right))
    assert len(trials) - 1 <= most_trials
    np.testing.assert_array_less(0.01, trials[-1].excess)
