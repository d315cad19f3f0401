"""Noisy densities whose signal is weak."""

import numpy as np
import pytest
from support import long, slow
from surveys import weak_survey


@pytest.mark.parametrize(
    "keys", [(2, 2, 1), *slow((5, 1, 2), (1, 3, 3)), *long((10, 2, 4), (3, 3, 5))], ids=str
)
def test_a_noisy_gas_with_error_bars_gives_the_kernel_of_lda(keys):
    gas = weak_survey.electron_gas(*keys)
    assert weak_survey.kernel_over_true(gas, gas.inverted("error bars")) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_weak_signal_is_found_and_what_is_stated_of_the_noise_does_no_harm():
    models = [weak_survey.random_model(1, seed) for seed in range(200, 212)]
    errors, covered = np.transpose(
        [[each.judged(each.inverted(stated)) for each in models] for stated in weak_survey.STATEMENTS],
        (2, 0, 1),
    )
    typical = np.exp(np.log(errors).mean(axis=1))
    assert typical.max() < 0.35 and (typical[1:] <= 1.05 * typical[0]).all() and covered.mean() > 0.9
