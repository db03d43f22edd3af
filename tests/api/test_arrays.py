"""The arrays that users bring: ordinary ones give the clean answer, impossible ones an error."""

import warnings

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from references import relative_error

import manilr
from manilr.penalties import Nuclear

RNG = np.random.default_rng(0)
TRUTH = (RNG.integers(-3, 4, (40, 2)) @ RNG.integers(-3, 4, (2, 30))).astype(float)
DRAWS = RNG.random(TRUTH.shape)
CALLS = [manilr.complete, manilr.decompose]


@pytest.fixture(params=[0.45, 0.8], ids=["sparse", "dense"])
def mask(request):
    return request.param > DRAWS


def holes(mask, values=TRUTH):
    return np.where(mask, values, np.nan)


def entries(mask):
    return scipy.sparse.coo_array((TRUTH[mask], np.nonzero(mask)), TRUTH.shape)


def read_only(array):
    array.flags.writeable = False
    return array


FORMS = {
    "integers": lambda m: manilr.observe(TRUTH.astype(np.int16), m),
    "fortran": lambda m: np.asfortranarray(holes(m)),
    "strided": lambda m: np.repeat(holes(m), 2, axis=1)[:, ::2],
    "read-only": lambda m: read_only(holes(m)),
    "big-endian": lambda m: holes(m).astype(">f8"),
    "list": lambda m: np.where(m, TRUTH, None).tolist(),
    "masked": lambda m: np.ma.array(np.where(m, TRUTH, 1e30), mask=~m),
    "masked integers": lambda m: np.ma.array(TRUTH.astype(int), mask=~m),
    "frame": lambda m: pd.DataFrame(holes(m)),
    "nullable frame": lambda m: pd.DataFrame(holes(m)).astype("Int64"),
    "object frame": lambda m: pd.DataFrame(np.where(m, TRUTH, pd.NA)),
    "infinity under the mask": lambda m: manilr.observe(np.where(m, TRUTH, np.inf), m),
    "text under the mask": lambda m: manilr.observe(np.where(m, TRUTH.astype(object), "?"), m),
    "mask of 0 and 1": lambda m: manilr.observe(TRUTH, m.astype(int)),
    "zero weights": lambda m: manilr.observe(np.where(m, TRUTH, 99), weights=m * 3.0),
    "shuffled entries": lambda m: manilr.observe_entries(
        *(x[::-1].astype(np.uint64) for x in np.nonzero(m)), TRUTH[m][::-1], TRUTH.shape
    ),
    "repeated entries": lambda m: manilr.observe_entries(
        *(np.tile(x, 2) for x in (*np.nonzero(m), TRUTH[m]))
    ),
    "sparse matrix": lambda m: scipy.sparse.csr_matrix(entries(m)),
    **{
        name: lambda m, name=name: entries(m).asformat(name)
        for name in ("coo", "csr", "csc", "lil")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_input_gives_the_clean_answer(form, mask):
    data = FORMS[form](mask)
    assert manilr.observe(data).count % mask.sum() == 0  # stored zeros are observations
    result = manilr.complete(data, 2)
    assert relative_error(result.matrix, TRUTH) < 1e-6


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning", "ignore:Zeros in")
@pytest.mark.parametrize("name", ["dok", "dia", "bsr"])
def test_formats_that_pad_or_drop_zeros(name, mask):
    seen = mask & (TRUTH != 0)
    assert manilr.observe(entries(seen).asformat(name)).count == seen.sum()


@pytest.mark.parametrize("call", CALLS)
class TestBothCalls:
    def test_float32_stays_float32(self, call, mask):
        result = call(holes(mask).astype(np.float32), 2, offsets=mask.mean() > 0.5)
        assert result.converged
        assert result.matrix.dtype == result.predict([0], [0]).dtype == np.float32
        assert result.outliers is None or result.outliers.dtype == np.float32
        assert relative_error(result.matrix, TRUTH) < 1e-3

    def test_booleans(self, call):
        block = np.outer(np.arange(20) < 15, np.arange(20) > 3)
        assert relative_error(call(block, 1).matrix, block) < 1e-6

    @pytest.mark.parametrize("noise", [0, 0.1])
    @pytest.mark.parametrize("scale", [1e-8, 1e8])
    def test_scaling_and_transposing(self, call, scale, noise):
        data = holes(DRAWS < 0.8, TRUTH + noise * np.random.default_rng(1).normal(size=TRUTH.shape))
        expected = call(data).matrix.toarray()
        assert relative_error(call(scale * data).matrix, scale * expected) < 1e-6
        assert relative_error(call(data.T).matrix, expected.T) < 1e-6 + noise / 50

    def test_the_input_is_not_changed(self, call, mask):
        data, stored = holes(mask), entries(mask).tocsr()
        call(data, 2), call(stored, 2)
        np.testing.assert_array_equal(data, holes(mask))
        np.testing.assert_array_equal(stored.data, TRUTH[mask])

    @pytest.mark.parametrize("offsets", [False, True])
    def test_an_empty_row_and_column(self, call, mask, offsets):
        mask = mask.copy()
        mask[3], mask[:, 7] = False, False
        with pytest.warns(UserWarning, match="cannot determine any cell of row 3 or column 7"):
            matrix = call(holes(mask), 2, offsets=offsets).matrix.toarray()
        assert matrix.shape == TRUTH.shape
        assert np.abs(matrix).max() < 2 * np.abs(TRUTH).max()
        assert np.median(np.abs(matrix - TRUTH)[mask]) < 1e-4

    def test_blocks_that_share_nothing(self, call):
        blocks = np.equal.outer(np.arange(40) < 20, np.arange(30) < 15)
        with pytest.warns(UserWarning, match="2 blocks"):
            assert np.isfinite(call(holes(blocks), 2).matrix.toarray()).all()

    @pytest.mark.filterwarnings("ignore:The split is trivial", "ignore:The solve did not")
    def test_fewer_entries_than_unknowns(self, call):
        with pytest.warns(UserWarning, match="cannot determine"):
            assert np.isfinite(call(holes(DRAWS < 0.15), 10).matrix.toarray()).all()

    @pytest.mark.parametrize("rank", ["auto", 1])
    @pytest.mark.parametrize(
        "data",
        [np.zeros((6, 5)), np.full((6, 5), 7.0), np.arange(1.0, 6)[None], np.ones((5, 1)), [[3]]],
        ids=["zeros", "constant", "row", "column", "cell"],
    )
    def test_degenerate_matrices(self, call, data, rank):
        result = call(data, rank)
        assert result.converged
        assert result.rank == np.any(data)
        np.testing.assert_allclose(result.matrix.toarray(), data, atol=1e-5)

    def test_a_rank_above_the_true_one(self, call, mask):
        result = call(holes(mask), 6)
        assert result.rank == 2
        assert relative_error(result.matrix, TRUTH) < 1e-5

    @pytest.mark.parametrize("rank", [0, -1, 31, 2.5, "two", None, True])
    def test_an_impossible_rank(self, call, rank):
        with pytest.raises(ValueError, match="rank"):
            call(TRUTH, rank)

    @pytest.mark.filterwarnings("ignore:The split is trivial")
    def test_a_penalty_that_leaves_nothing(self, call, mask):
        result = call(holes(mask), 2, penalty=Nuclear(1e6))
        assert result.converged
        assert np.abs(result.matrix.toarray()).max() < 1e-6
        assert call is manilr.decompose or len(result.history) == 1


@pytest.mark.parametrize("manifold", ["factored", "fixed-rank", "stiefel", "grassmann"])
@pytest.mark.parametrize("solver", ["cg", "trust-regions"])
@pytest.mark.parametrize(
    ("data", "rank", "penalty"),
    [
        (np.zeros((6, 5)), 2, None),
        (np.eye(6, 5), 5, None),
        (RNG.standard_normal((6, 5)), 5, None),
        (TRUTH, 4, None),
        (holes(DRAWS < 0.8), 3, None),
        (TRUTH, 2, Nuclear(1e6)),
    ],
    ids=["zeros", "repeated", "full rank", "too high", "too high with gaps", "strong penalty"],
)
def test_awkward_ranks_on_every_manifold(data, rank, penalty, manifold, solver):
    result = manilr.solve(
        manilr.Problem(data, penalty=penalty), rank, manifold=manifold, solver=solver
    )
    assert result.converged
    assert result.matrix.left.shape == (len(data), rank)
    assert np.nanmax(np.abs(result.matrix.toarray() - data * (penalty is None))) < 1e-5


@pytest.mark.parametrize("penalty", [None, "auto"])
def test_a_rank_equal_to_the_shorter_side(penalty):
    data = np.random.default_rng(0).standard_normal((8, 5))
    assert relative_error(manilr.complete(data, 5, penalty=penalty).matrix, data) < 1e-8


def test_more_cells_than_32_bits_can_count():
    planted = manilr.datasets.make_low_rank((60, 50), 1, observed=0.4, random_state=0)
    seen = planted.data.tocoo()
    rows, cols = seen.row.astype(np.int64) * 1000, seen.col.astype(np.int64) * 1000
    with pytest.warns(UserWarning, match="cannot determine"):
        result = manilr.complete(manilr.observe_entries(rows, cols, seen.data, (60_000, 50_000)), 1)
    np.testing.assert_allclose(result.predict(rows, cols), seen.data, atol=1e-6)


def with_cell(value, base=TRUTH):
    array = base.astype(np.result_type(base, np.asarray(value)) if value != "x" else object)
    array[4, 9] = value
    return array


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: manilr.observe(with_cell(np.inf)), r"inf in cell \(4, 9\)"),
        (lambda: manilr.observe(with_cell(-np.inf, holes(DRAWS < 0.1))), r"cell \(4, 9\)"),
        (lambda: manilr.observe(scipy.sparse.csr_array(with_cell(np.inf))), r"cell \(4, 9\)"),
        (lambda: manilr.observe(with_cell("x")), r"'x' in cell \(4, 9\)"),
        (lambda: manilr.observe(with_cell(1j)), "complex"),
        (lambda: manilr.observe(TRUTH, weights=with_cell(-1, DRAWS)), r"weight of cell \(4, 9\)"),
        (lambda: manilr.observe(TRUTH, weights=DRAWS.T), r"\(30, 40\).*\(40, 30\)"),
        (lambda: manilr.observe(TRUTH, DRAWS.T < 1), r"\(30, 40\).*\(40, 30\)"),
        (lambda: manilr.observe(TRUTH, DRAWS), "True and False"),
        (lambda: manilr.observe(TRUTH[0]), "2-D"),
        (lambda: manilr.observe([[1, 2], [3]]), "same length"),
        (lambda: manilr.observe(TRUTH * np.nan), "Nothing is observed"),
        (lambda: manilr.observe(TRUTH * 1e200), "too large"),
        (lambda: manilr.observe(scipy.sparse.csr_array((3, 3))), "Nothing is observed"),
        (lambda: manilr.observe_entries([0, 3], [0, 0], [1, 2], (3, 3)), r"rows\[1\] is 3"),
        (lambda: manilr.observe_entries([0, 1], [0, -1], [1, 2]), r"cols\[1\] is -1"),
        (lambda: manilr.observe_entries([0.5], [0], [1]), "integers"),
        (lambda: manilr.observe_entries([0, 1], [0], [1]), "one length"),
        (lambda: manilr.observe_entries([2**40], [0], [1]), "number them from 0"),
        (lambda: manilr.observe_linear(np.ones((3, 5)), [1, 2, 3], (2, 3)), r"\(3, 6\)"),
        (lambda: manilr.complete(TRUTH, loss="hubber"), "Known: cauchy"),
        (lambda: manilr.complete(TRUTH, loss="poisson"), "counts"),
        (lambda: manilr.complete(TRUTH, loss="logistic"), "from 0 to 1"),
        (lambda: manilr.complete(DRAWS, loss="ordinal-hinge"), "distinct levels"),
        (lambda: manilr.complete(TRUTH, init=manilr.complete(TRUTH.T)), "init has shape"),
        (lambda: manilr.complete(TRUTH).predict([40], [0]), "out of range"),
    ],
)
def test_impossible_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_dense_copy_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"8,000\.0 GB"):
        manilr.LowRank(np.ones((10**6, 1)), np.ones((10**6, 1))).toarray()


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda p, y: anp.log(p - y), "finite for any real prediction"),
        (lambda p, y: anp.sum((p - y) ** 2), "a scalar.*element-wise"),
        (lambda p, y: (p - y) ** 2 / len(p), "couples its entries"),
        (lambda p, y: (p - y - anp.mean(p)) ** 2, "couples its entries"),
        # Neither can be traced, so each meets the limits of autograd.
        (
            lambda p, y: np.where(p > np.asarray(y), 2 * (p - y) ** 2, (p - y) ** 2),
            "autograd.numpy",
        ),
        (lambda p, y: anp.where(p > np.asarray(y), anp.sqrt(p - y), 0.0), "both branches"),
        (lambda p: p**2, r"loss\(prediction, target\)"),
    ],
)
def test_a_faulty_loss_is_refused_with_advice(loss, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=message):
        manilr.Problem(TRUTH, loss=loss)


def test_a_users_own_link_starts_without_overflow():
    rates = np.exp(5 + 0.05 * TRUTH)
    result = manilr.solve(manilr.Problem(10 * rates, loss=lambda p, y: anp.exp(p) - y * p), 3)
    assert relative_error(np.exp(result.matrix.toarray()), 10 * rates) < 1e-3


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    call=st.sampled_from(CALLS),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    share=st.floats(0.1, 1),
    offsets=st.booleans(),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 999),
)
def test_any_small_table_gets_a_finite_answer(call, shape, share, offsets, dtype, seed):
    rng = np.random.default_rng(seed)
    data = np.where(rng.random(shape) < share, rng.integers(0, 3, shape), np.nan).astype(dtype)
    data[0, 0] = 1
    matrix = call(data, offsets=offsets, max_iter=200).matrix.toarray()
    assert matrix.shape == shape
    assert np.isfinite(matrix).all()


@pytest.mark.parametrize("name", ["mask", "weights"])
def test_a_labelled_mask_in_another_order_is_refused(name):
    frame, mask = pd.DataFrame(TRUTH), pd.DataFrame(DRAWS < 0.5)
    assert manilr.observe(frame, **{name: mask}).count == mask.to_numpy().sum()
    with pytest.raises(ValueError, match=f"{name} has the data's rows in another order"):
        manilr.observe(frame, **{name: mask[::-1]})
