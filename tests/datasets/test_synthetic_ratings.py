import numpy as np
import pytest
from numpy.testing import assert_array_equal

from manilr.datasets import make_ratings, ratings


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(ratings, "_CHUNK", 500)


@pytest.mark.parametrize(
    ("shape", "count"), [((300, 80), 4000), ((40, 30), 1200), ((900, 20), 7), ((2, 3000), 2500)]
)
def test_exactly_count_distinct_cells_in_chunks_of_whole_rows(shape, count):
    made = make_ratings(shape, count, rank=2, random_state=0)
    rows, cols, values = made.entries()
    assert np.unique(np.ravel_multi_index((rows, cols), shape)).size == count
    assert set(values) <= {1, 2, 3, 4, 5} and values.dtype == np.float32
    assert_array_equal(np.hstack([np.array(chunk) for chunk in made]), [rows, cols, values])
    assert sum(np.unique(chunk[0]).size for chunk in made) == np.unique(rows).size


def test_the_seed_decides_the_ratings():
    first, again, other = (make_ratings((99, 50), 900, random_state=k).entries() for k in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_rows_and_columns_have_heavy_tails():
    for indices in make_ratings((4000, 2000), 80_000, random_state=0).entries()[:2]:
        counts = np.bincount(indices)
        assert counts.max() > 30 * np.median(counts)


def test_without_noise_the_ratings_are_the_rounded_truth():
    made = make_ratings((60, 50), 900, noise=0, random_state=0)
    rows, cols, values = made.entries()
    assert_array_equal(values, made.truth.toarray()[rows, cols].round().clip(1, 5))


def test_dask_arrays_hold_the_same_ratings():
    dask, made = pytest.importorskip("dask"), make_ratings((99, 50), 1900, random_state=0)
    assert_array_equal(dask.compute(*made.to_dask(), scheduler="sync"), made.entries())


def test_impossible_sizes_are_refused():
    with pytest.raises(ValueError, match="more than the 400 cells"):
        make_ratings((20, 20), 401)
    with pytest.raises(MemoryError, match="to_dask"):
        make_ratings((10**7, 10**7), 10**13, rank=1).entries()
