import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import manilr
from manilr.tabular.features import MOST_FEATURES, Encoding


def planted(observed, noise):
    """Factors that are linear in the features. The first 40 rows are empty."""
    rng = np.random.default_rng(0)
    rows, columns = rng.normal(size=(300, 6)), rng.normal(size=(200, 5))
    truth = rows[:, :4] @ rng.normal(size=(4, 2)) @ rng.normal(size=(2, 5)) @ columns.T
    truth /= truth.std()
    data = truth + noise * rng.normal(size=truth.shape)
    data[rng.random(truth.shape) > observed] = data[:40] = np.nan
    return data, truth, rows, columns


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"solver": "cg"}, {"loss": "huber", "offsets": True}])
def test_features_settle_what_is_too_thin_without_them_and_the_empty_rows(options):
    data, truth, rows, columns = planted(0.04, 0.2)
    result = manilr.complete(data, row_features=rows, column_features=columns, **options)
    errors = result.matrix.toarray() - truth
    assert errors[40:].std() < 0.06 and errors[:40].std() < 0.06


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, scipy.sparse.csr_array])
def test_exact_data_gives_exact_empty_rows(form):
    data, truth, rows, _ = planted(0.2, 0)
    result = manilr.complete(data, row_features=form(1e3 * rows + 7))
    np.testing.assert_allclose(result.matrix.toarray(), truth, atol=1e-3)


def test_features_of_one_side_leave_the_warning_for_the_other():
    data, _, _, columns = planted(0.2, 0.1)
    with pytest.warns(UserWarning, match="any cell of rows 0, 1"):
        manilr.complete(data, column_features=columns)


def test_features_that_do_not_fit_are_refused():
    data, _, rows, _ = planted(0.2, 0.1)
    with pytest.raises(ValueError, match=r"has 300 rows, but .* 200 columns"):
        manilr.complete(data, column_features=rows)
    with pytest.raises(ValueError, match="default penalty and manifold"):
        manilr.complete(data, row_features=rows, manifold="grassmann")
    with pytest.raises(TypeError, match="frame or an array"):
        manilr.complete(data, row_features="rows.csv")


def test_an_encoding_spans_the_numbers_times_and_tags_and_repeats_itself():
    rng = np.random.default_rng(0)
    days, flags = rng.integers(0, 900, 200), rng.random((200, 3)) < 0.5
    table = pd.DataFrame({"since": (pd.Timestamp("2020") + pd.to_timedelta(days, "D")).astype(str)})
    table["tags"] = ["; ".join(np.array(["a b", "c", "d"])[x]) or None for x in flags]
    encoding, values = Encoding.learned(table, "features")
    wanted = np.column_stack([days, flags])
    np.testing.assert_allclose(values, (wanted - wanted.mean(0)) / wanted.std(0), atol=1e-5)
    np.testing.assert_allclose(encoding.applied(table[7:8], "features"), values[7:8], atol=1e-5)


DAYS = np.random.default_rng(0).integers(0, 900, 60)
DATES = pd.Timestamp("2020") + pd.to_timedelta(DAYS, "D")
VECTORS = np.random.default_rng(1).normal(size=(60, 3))
TAGS = [np.array(["a b", "c", "it's"])[x > 0].tolist() for x in VECTORS]


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (DATES.strftime("%d/%m/%Y"), DAYS),
        (DATES.strftime("%m/%d/%Y"), DAYS),
        ((np.datetime64("1500-01-01") + DAYS).astype("M8[s]"), DAYS),
        (pd.to_timedelta(DAYS, "s"), DAYS),
        ([f"{x // 20}:{x % 20 * 3:02}" for x in DAYS], DAYS),
        ([f"${x * 2.5:,.2f}" for x in DAYS], DAYS),
        (list(VECTORS), VECTORS),
        ([str(x) for x in VECTORS.tolist()], VECTORS),
        ([str(x) for x in TAGS], VECTORS > 0),
    ],
)
def test_each_kind_of_column_gives_its_numbers_now_and_later(cells, wanted):
    table, wanted = pd.DataFrame({"column": cells}), wanted.reshape(60, -1)
    encoding, values = Encoding.learned(table, "features")
    np.testing.assert_allclose(values, (wanted - wanted.mean(0)) / wanted.std(0), atol=1e-5)
    later = [encoding.applied(table[k : k + 1], "features")[0] for k in range(10)]
    np.testing.assert_allclose(later, values[:10], atol=1e-5)
    assert np.isfinite(encoding.applied(pd.DataFrame({"column": [None]}), "features")).all()


@pytest.mark.parametrize(("cells", "message"), [(DAYS, "also 'x'"), (list(VECTORS), "lists of 3")])
def test_a_later_cell_of_another_kind_is_refused(cells, message):
    encoding = Encoding.learned(pd.DataFrame({"column": cells}), "features")[0]
    with pytest.raises(ValueError, match=message):
        encoding.applied(pd.DataFrame({"column": ["x"]}), "features")


def test_many_features_give_way_to_their_leading_directions():
    rng = np.random.default_rng(0)
    cause = rng.normal(size=(1000, 1))
    wide = scipy.sparse.csr_array(cause * rng.normal(size=400) + rng.normal(size=(1000, 400)))
    values = Encoding.learned(wide, "features")[1]
    assert values.shape[1] == MOST_FEATURES
    assert abs(np.corrcoef(values[:, 0], cause[:, 0])[0, 1]) > 0.99
