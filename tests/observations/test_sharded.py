"""Sharded observations on a two-process cluster, against the same data on one machine."""

import os
import signal

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import manilr
from manilr.datasets import make_low_rank, make_ratings
from manilr.observations.sharded import cluster, loading

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),  # it slows every task
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def dense(matrix):
    matrix = matrix.compute() if hasattr(matrix, "compute") else matrix
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def triplets(planted):
    entries = planted.data.tocoo()
    order = np.random.default_rng(0).permutation(entries.nnz)
    return entries.row[order], entries.col[order], entries.data[order]


def both(rows, cols, values, shape=None, weights=None):
    lazy = [None if x is None else da.from_array(x, 700) for x in (rows, cols, values, weights)]
    return (
        manilr.observe_entries(rows, cols, values, shape, weights=weights),
        manilr.observe_entries(*lazy[:3], shape, weights=lazy[3]),
    )


def example(kind):
    """Data with an empty row and column. In "half", one shard observes nothing."""
    rng = np.random.default_rng(1)
    data, weights = rng.standard_normal((130, 110)), rng.uniform(0.5, 2, (130, 110))
    data[rng.random(data.shape) < (0.1 if kind == "tiles" else 0.6)] = np.nan
    data[3] = data[:, 5] = np.nan
    if kind == "half":
        data[:65], data[65:] = np.nan, rng.standard_normal((65, 110))
    if kind == "entries":
        rows, cols = (rng.permuted(np.r_[x, x[:9]]) for x in np.nonzero(~np.isnan(data)))
        return both(rows, cols, data[rows, cols], data.shape, weights[rows, cols])
    weights = weights if kind == "gaps" else None
    lazy = da.from_array(data, (40, 50))
    return manilr.observe(data, weights=weights), manilr.observe(lazy, weights=weights)


def test_without_a_client_the_error_says_how_to_start_one():
    with pytest.raises(ValueError, match=r"no client.*Client\(\)"):
        manilr.observe(da.ones((4, 3)))


@pytest.mark.parametrize("kind", ["entries", "tiles", "gaps", "half"])
def test_every_reduction_matches_one_machine(client, kind):
    rng = np.random.default_rng(2)
    left, right, d_left, d_right = (rng.standard_normal((k, 3)) for k in (130, 110) * 2)

    def reductions(data):
        misfit = data.misfit(manilr.losses.Huber(1.0), left, right)
        kept, held = data.hold_out(0.2, 7)
        return [
            (data.count, data.tiled, data.lipschitz, misfit.value, held.count),
            (data.summary.low, data.summary.high, data.summary.spread),
            data.summary.levels(),
            *data.coverage,
            *misfit.gradient,
            *misfit.products(d_left, d_right),
            *misfit.hessian(d_left, d_right, np.empty(0)),
            data.line((left, right), (d_left, d_right), False),
            data.residual_sample(left, right),
            data.mapped(np.tanh).products(None, right, 2)[0],
            data.within(1.0, left, right).products(left, None, 1)[1],
            dense(data.beyond(1.0, left, right)),
            *kept.totals,
        ]

    for expected, found in zip(*map(reductions, example(kind)), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("groups", ["rows", "columns"])
def test_group_losses_split_as_on_one_machine(client, groups):
    left, right = (np.random.default_rng(k).standard_normal((k, 2)) for k in (130, 110))

    def turns(data):
        splitting = data.split(manilr.losses.L21(groups=groups))
        norms = [splitting.update(left, right, step, step / 2, 1.0) for step in (8.0, 4.0)]
        targets = splitting.target.products(left, right, 1)
        loss, outliers = splitting.finish(left, right, 2.0)
        return norms, *targets, loss, dense(outliers)

    for expected, found in zip(*map(turns, example("tiles")), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("share", [0.2, 0.5])
def test_blocks_are_joined_across_shards(client, share):
    data = np.full((8, 10), np.nan)
    data[::2, : int(10 * share)], data[1::2, -int(10 * share) :] = 1, 2
    assert manilr.observe(da.from_array(data)).coverage.blocks == 2
    data[7, 0] = 3
    assert manilr.observe(da.from_array(data)).coverage.blocks == 1


def test_complete_from_a_parquet_folder_matches_one_machine(client, tmp_path):
    planted = make_low_rank((120, 90), 2, observed=0.4, noise=0.1, random_state=0)
    rows, cols, values = triplets(planted)
    table = pd.DataFrame({"user": rows, "item": cols, "rating": values})
    dd.from_pandas(table, npartitions=3).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    result = manilr.complete(manilr.observe_entries(frame.user, frame.item, frame.rating))
    expected = manilr.complete(manilr.observe_entries(rows, cols, values))
    assert result.converged and result.rank == expected.rank
    assert_allclose(result.matrix.toarray(), expected.matrix.toarray(), atol=1e-6)


def test_decompose_matches_one_machine_and_leaves_outliers_on_the_workers(client):
    planted = make_low_rank((120, 90), 2, outliers=0.05, random_state=0)
    result = manilr.decompose(da.from_array(planted.data, (50, 40)))
    assert result.converged and isinstance(result.outliers, da.Array)
    assert_allclose(result.matrix.toarray(), manilr.decompose(planted.data).matrix, atol=1e-6)
    assert_allclose(result.outliers.compute(), planted.outliers, atol=1e-4)


def test_a_custom_loss_runs_on_the_workers(client):
    def cauchy(prediction, target):
        return anp.log1p((prediction - target) ** 2)

    planted = make_low_rank((90, 70), 2, observed=0.4, noise=0.1, random_state=0)
    expected, result = (
        manilr.solve(manilr.Problem(data, loss=cauchy), rank=2) for data in both(*triplets(planted))
    )
    assert_allclose(result.matrix.toarray(), expected.matrix.toarray(), atol=1e-6)


def test_a_loss_with_parameters_sums_them_over_the_shards(client):
    rows, cols, values = make_ratings((90, 70), 2000, random_state=0).entries()
    left, right = (np.random.default_rng(k).standard_normal((k, 2)) for k in (90, 70))

    def derivatives(data):
        loss = manilr.Problem(data, loss="ordinal-hinge").loss
        misfit = data.misfit(loss, left, right)
        return misfit.value, *misfit.gradient, *misfit.hessian(left, right, loss.parameters)

    for pair in zip(*map(derivatives, both(rows, cols, values.astype(float))), strict=True):
        assert_allclose(*pair, rtol=1e-9, atol=1e-9)


def test_shards_are_even_spread_out_and_float32(client, monkeypatch):
    monkeypatch.setattr(loading, "_LARGEST_SHARD", 10_000)
    ratings = make_ratings((2000, 300), 40_000, random_state=0)
    data = manilr.observe_entries(*ratings.to_dask())
    counts = data.shards.ask(lambda shard: shard.data.count)
    homes = [home for (home,) in client.who_has(data.shards.futures).values()]
    assert data.dtype == np.float32 and sum(counts) == 40_000 and max(counts) < 12_000
    assert [homes.count(home) for home in set(homes)] == [2, 2]
    assert_array_equal(data.totals[1], np.bincount(ratings.entries()[1]))


def test_masks_and_masked_arrays_hide_anything(client):
    data = np.array([[1, np.inf], [3, 4], [5, 6]])
    seen = np.isfinite(data)
    for hidden in (
        manilr.observe(da.from_array(data, 1), mask=seen),
        manilr.observe(da.ma.masked_invalid(da.from_array(data, 1))),
    ):
        assert_array_equal(hidden.summary.sample, data[seen])


@pytest.mark.parametrize(
    ("rows", "values", "message"),
    [
        ([0, 1, 2, 9], [1, 2, 3, 4], r"partition 1: rows\[1\] is 9"),
        ([0, 1, 2, 3], [1, 2, np.inf, 4], r"inf in cell \(2, 2\)"),
        ([0, 1, 2], [1, 2, 3, 4], "rows has 3"),
        ([0, 1, 2, 3], [np.nan] * 4, "Nothing is observed"),
    ],
)
def test_bad_entries_are_named(client, rows, values, message):
    with pytest.raises(ValueError, match=message):
        manilr.observe_entries(rows, np.arange(4), da.from_array(np.array(values), 2), (5, 5))


def test_bad_arrays_are_named(client):
    data = np.ones((6, 3))
    data[4, 1] = np.inf
    with pytest.raises(ValueError, match=r"inf in cell \(4, 1\)"):
        manilr.observe(da.from_array(data))
    with pytest.raises(ValueError, match=r"mask has shape \(3, 6\)"):
        manilr.observe(da.ones((6, 3)), mask=np.ones((3, 6), bool))
    with pytest.raises(ValueError, match="must be dense"):
        manilr.observe(da.ones((6, 3)).map_blocks(scipy.sparse.csr_array))


def tall(rows):
    """Noisy triplets with a noise level for each row."""
    rng = np.random.default_rng(0)
    data = rng.standard_normal((rows, 2)) @ rng.standard_normal((2, 40))
    data += rng.standard_normal(data.shape) * np.geomspace(0.2, 0.6, rows)[:, None]
    at = np.nonzero(rng.random(data.shape) < 0.45)
    return *at, data[at]


def sharded(entries):
    return manilr.observe_entries(*(da.from_array(x, len(x) // 2 + 1) for x in entries))


def test_the_bytes_in_a_turn_do_not_grow_with_the_rows(client, monkeypatch):
    moved, place, gather = [0], cluster.Shards.place, client.gather

    def counted(value):
        moved[-1] += len(distributed.protocol.pickle.dumps(value))
        return value

    monkeypatch.setattr(
        cluster.Shards, "place", lambda self, k, call, *held: place(self, k, counted(call), *held)
    )
    monkeypatch.setattr(client, "gather", lambda futures: counted(gather(futures)))

    def most_in_a_turn(rows):
        moved[:] = [0]
        result = manilr.complete(
            sharded(tall(rows)),
            2,
            solver=manilr.solvers.VariationalBayes(),
            callback=lambda step: moved.append(0) or step.iteration >= 6,
        )
        assert not result._posterior.noise.even
        return max(moved[1:-1])  # the start and the result hold a factor

    few, many = most_in_a_turn(4000), most_in_a_turn(32_000)
    assert many - few < 28_000  # a byte for each added row


def test_the_bayes_loop_outlives_a_killed_worker(client):
    client.wait_for_workers(2)
    data = sharded(entries := tall(300))
    home = data.shards.homes[0]
    process = client.run(os.getpid)[home]

    def kill(step):
        if step.iteration == 5:
            os.kill(process, getattr(signal, "SIGKILL", signal.SIGTERM))

    options = {"solver": manilr.solvers.VariationalBayes(), "offsets": True}
    result = manilr.complete(data, 2, callback=kill, **options)
    expected = manilr.complete(manilr.observe_entries(*entries), 2, **options)
    assert home not in client.nthreads() and result.converged
    for ours, theirs in zip(
        *(x.predict(*entries[:2], return_std=True) for x in (result, expected)), strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize(("recover", "outliers"), [(manilr.complete, 0), (manilr.decompose, 0.05)])
def test_a_solve_outlives_a_killed_worker(client, recover, outliers):
    client.wait_for_workers(2)
    share = None if outliers else 0.4
    planted = make_low_rank((120, 90), 2, observed=share, outliers=outliers, random_state=0)
    data = manilr.observe(da.from_array(planted.data)) if outliers else both(*triplets(planted))[1]
    home = data.shards.homes[0]
    process = client.run(os.getpid)[home]

    def kill(step):
        if step.iteration == 8:
            os.kill(process, getattr(signal, "SIGKILL", signal.SIGTERM))

    result = recover(data, callback=kill)
    assert home not in client.nthreads()
    assert result.converged and planted.error(result) < 1e-5
    if outliers:
        assert_allclose(result.outliers.compute(), planted.outliers, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "first"), [("entries", "squared"), ("scattered", "l1"), ("tiles", "bayes")]
)
def test_extras_and_a_loss_for_each_column(client, kind, first):
    def rate(prediction, target, exposure):
        return exposure * anp.exp(prediction) - target * prediction

    rng = np.random.default_rng(0)
    truth, exposure = np.outer(*rng.normal(size=(2, 40))) / 2, rng.uniform(1, 9, (40, 1))
    data = np.hstack([truth[:, :20], rng.poisson(exposure * np.exp(truth[:, 20:]))])
    data[rng.random(data.shape) < (0.2 if kind == "tiles" else 0.6)] = np.nan
    if kind == "entries":
        cols, rows = np.nonzero(~np.isnan(data.T))
        *lazy, own = (
            da.from_array(x, 200) for x in (rows, cols, data[rows, cols], exposure[rows, 0])
        )
        sharded = manilr.observe_entries(*lazy, extras={"exposure": own})
    else:
        sharded = manilr.observe(da.from_array(data, 15), extras={"exposure": exposure})
    loss = manilr.losses.ByColumn(["squared" if first == "bayes" else first] * 20 + [rate] * 20)
    options = {"loss": loss, "penalty": "auto" if first == "bayes" else manilr.penalties.Nuclear(1)}
    here, there = (
        manilr.complete(x, 2, **options, callback=lambda step: step.iteration >= 4)
        for x in (manilr.observe(data, extras={"exposure": exposure}), sharded)
    )
    assert_allclose(there.matrix, here.matrix, atol=1e-6)
