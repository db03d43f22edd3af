"""`complete` and `decompose` with their default arguments, over ten seeds of each problem."""

import itertools
import warnings
from collections import Counter

import links
import numpy as np
import scipy.io
import structured
from timing import data_folder, main, timed

import manilr
from manilr.datasets import make_low_rank

SHAPE, SEEDS = (1000, 1000), range(10)


def cases(rank, seeds=SEEDS, **settings):
    return (make_low_rank(SHAPE, rank, random_state=seed, **settings) for seed in seeds)


def ranks():
    """How often the rank is found exactly, at oversampling 3 and by decompose on full data."""
    trials = {
        "clean": (manilr.complete, {"oversampling": 3}),
        "noise of 10 %": (manilr.complete, {"oversampling": 3, "noise": 0.1}),
        "10 % outliers": (manilr.decompose, {"outliers": 0.1}),
    }
    for name, (call, settings) in trials.items():
        for rank in (1, 5, 20, 50):
            found = sum(call(case.data).rank == rank for case in cases(rank, **settings))
            print(f"{name}, rank {rank}: {found} of 10", flush=True)
        times = [
            sum(timed(lambda c=c, r=r, f=call: f(c.data, r))[0] for c in cases(20, **settings))
            for r in ("auto", 20)
        ]
        print(f"  at rank 20, {times[0] / times[1]:.2f} times the time with the rank given")


def successes(rank, seeds=SEEDS, **settings):
    errors = (
        case.error(manilr.complete(case.data, rank)) for case in cases(rank, seeds, **settings)
    )
    return sum(error < 1e-6 for error in errors)


def hard():
    """How often the error is below 1e-6, with the rank given."""
    for condition in (10, 1e5):
        count = successes(5, oversampling=1.5, condition=condition)
        print(f"rank 5, oversampling 1.5, condition {condition:g}: {count} of 10", flush=True)
    print(f"rank 15, 4 % seen: {successes(15, observed=0.04)} of 10")


def success_map():
    """Rank 5: of 5 seeds, how many reach 1e-6, by oversampling and condition number."""
    conditions = 1, 10, 1e3, 1e5
    print("| Oversampling |", " | ".join(f"{c:g}" for c in conditions), "|")
    for level in (1.1, 1.2, 1.3, 1.4, 1.5, 2):
        counts = (successes(5, range(5), oversampling=level, condition=c) for c in conditions)
        print(f"| {level} |", " | ".join(map(str, counts)), "|", flush=True)


def structure_from_motion():
    """The RMS residual with penalty=None, beside the best known (Hong and Fitzgibbon, 2015)."""
    known = ("dino_trimmed", 4, 1.084673), ("dino", 4, 1.134558), ("giraffe", 6, 0.322795)
    for name, rank, best in known:
        file = scipy.io.loadmat(data_folder() / "sfm" / f"{name}.mat")
        seen = manilr.observe(file["M"], file["W"] > 0)
        result = manilr.complete(seen, rank, penalty=None)
        residual, seconds = np.sqrt(2 * result.cost / seen.count), result.history[-1].time
        print(f"{name}: {residual:.6f}, {residual / best - 1:+.0e}, {seconds:.0f} s", flush=True)


def with_hindsight(case, rank, noise):
    """The least error over ranks around the true one, and nuclear penalties from 0 up."""
    edge = noise * rank**0.5 * 2 * (case.data.nnz / SHAPE[0]) ** 0.5
    return min(
        case.error(manilr.solve(manilr.Problem(case.data, penalty=penalty), r, tol=1e-4))
        for penalty in map(manilr.penalties.Nuclear, edge * np.array([0, 0.03, 0.1, 0.2, 0.4, 0.8]))
        for r in (rank - 1, rank, rank + 2)
    )


def noisy():
    """The error beside the best rank and penalty in hindsight, and what 90 % intervals cover."""
    rng = np.random.default_rng(0)
    for rank, level, noise in ((5, 3, 0.1), (5, 5, 1.0), (10, 3, 0.5)):
        ratios, covered = [], []
        for case in cases(rank, oversampling=level, noise=noise):
            result = manilr.complete(case.data)
            ratios.append(case.error(result) / with_hindsight(case, rank, noise))
            rows, cols = rng.integers(SHAPE[0], size=(2, 20_000))
            sigma = noise * np.sqrt(np.mean(case.truth.toarray() ** 2))
            fresh = case.truth.at(rows, cols) + sigma * rng.standard_normal(rows.size)
            mean, std = result.predict(rows, cols, return_std=True)
            covered.append(100 * np.mean(np.abs(fresh - mean) < 1.645 * std))
        print(
            f"rank {rank}, oversampling {level}, noise {noise}: error ratio {min(ratios):.3f} to "
            f"{max(ratios):.3f}, coverage {min(covered):.1f} to {max(covered):.1f} %",
            flush=True,
        )


def uneven(seeds=range(200, 206)):
    """On the cases of structured.py: how often the defaults are near an informed fit."""
    for job, settings in structured.SETTINGS.items():
        counts = Counter()
        for setting, seed in itertools.product(settings, seeds):
            case = structured.make(seed, **setting)
            with warnings.catch_warnings(record=True, action="always") as caught:
                error = case.error(getattr(manilr, job)(case.data).matrix)
            good = error <= structured.ALLOWED[job] * case.informed_error()
            counts["good" if good else "missed", "warned" if caught else "silent"] += 1
        print(job, dict(counts), flush=True)


def with_a_link():
    """The error beside the best rank and penalty in hindsight, and what 90 % intervals cover."""
    for kind in links.KINDS:
        ratios, covered = [], []
        for case in (links.make(kind, seed) for seed in SEEDS):
            result = manilr.complete(case.data, loss=case.loss)
            ratios.append(case.error(result) / links.hindsight(case))
            covered.append(100 * case.coverage(result))
        print(
            f"{kind}: error ratio {min(ratios):.2f} to {max(ratios):.2f}, coverage "
            f"{np.mean(covered):.1f} % ({min(covered):.1f} to {max(covered):.1f})",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(ranks, hard, success_map, structure_from_motion, noisy, uneven, with_a_link)
