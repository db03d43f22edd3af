import numpy as np
import pytest

import manilr
from manilr.strategy import thresholds


def fits(data, monkeypatch, **options):
    """Without a first stage on a sample of the rows, and with one."""
    whole = manilr.complete(data, **options)
    monkeypatch.setattr(thresholds, "FEWEST_SAMPLED", 1000)
    return whole, manilr.complete(data, **options)


@pytest.mark.parametrize("offsets", [False, True])
def test_a_first_fit_on_a_sample_of_sorted_rows_loses_no_accuracy(monkeypatch, offsets):
    rng = np.random.default_rng(0)
    left = rng.normal(size=(12_000, 3))
    left[:11_000, 2] = 0  # Only the last rows have the third component.
    truth = left @ rng.normal(size=(3, 40))
    data = np.where(rng.random(truth.shape) < 0.4, truth + rng.normal(0, 0.3, truth.shape), np.nan)
    whole, sampled = fits(data, monkeypatch, offsets=offsets)
    assert [fit.stages[0].name == "sample" for fit in (whole, sampled)] == [False, True]
    errors = [np.std(fit.matrix.toarray() - truth) for fit in (whole, sampled)]
    assert sampled.rank == 3 and errors[1] < 1.02 * errors[0]


def test_a_sample_without_noise_leaves_the_exact_fit_to_the_whole(monkeypatch):
    planted = manilr.datasets.make_low_rank((12_000, 40), 2, observed=0.45, random_state=0)
    sampled = fits(planted.data, monkeypatch)[1]
    assert (sampled.stages[0].name, sampled.stages[0].kept) == ("sample", False)
    assert planted.error(sampled) < 1e-6
