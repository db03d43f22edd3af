from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from manilr import LowRankImputer
from manilr.datasets import make_low_rank
from manilr.io import read_table, write_table

TRUTH = pd.DataFrame(make_low_rank((120, 8), 2, noise=0.02, random_state=0).data).add_prefix("c")
HOLES = np.random.default_rng(0).random(TRUTH.shape) < 0.1
TABLE = TRUTH.mask(HOLES)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "npy", "npz", "mat", "mtx"])
def test_complete_fills_every_format(shell, suffix):
    write_table(TABLE, f"in.{suffix}")
    facts = shell(f"complete in.{suffix} -o out.{suffix} --json").facts
    filled = read_table(f"out.{suffix}").values.to_numpy()
    assert facts["filled"] == HOLES.sum() and len(facts["held_out"]) == 8
    np.testing.assert_allclose(filled[~HOLES], TRUTH.to_numpy()[~HOLES], rtol=1e-14)
    assert np.abs(filled - TRUTH.to_numpy())[HOLES].mean() < 0.05


def test_complete_changes_only_the_holes(shell):
    table = TABLE.round(2).assign(zip=[f"{k:05d}" for k in range(120)], empty=np.nan, note="a;b")
    table.to_csv("in.csv", sep=";", decimal=",", na_rep="-200", index=False, float_format="%.3f")
    outcome = shell("complete in.csv --missing -200 --min -1 -o out.csv --std std.csv")
    before, after = (pd.read_csv(x, sep=";", dtype=str) for x in ("in.csv", "out.csv"))
    assert outcome.code == 0 and "held-out RMSE" in outcome.out and "warning: " in outcome.err
    pd.testing.assert_frame_equal(after.mask(before == "-200"), before.mask(before == "-200"))
    assert read_table("out.csv").values[TABLE.columns].to_numpy()[HOLES].min() == -1
    np.testing.assert_array_equal(read_table("std.csv").values[TABLE.columns] > 0, HOLES)


def test_a_saved_imputer_fills_columns_in_another_order(shell):
    write_table(TABLE, "in.csv")
    write_table(TABLE[np.roll(TABLE.columns, 3)], "rolled.csv")
    write_table(TABLE.drop(columns="c2"), "narrow.csv")
    shell("complete in.csv -o out.csv --save m")
    shell("complete rolled.csv -o again.csv --model m")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv")[TABLE.columns], pd.read_csv("out.csv"))
    assert "['c2']" in shell("complete narrow.csv -o x.csv --model m").error
    assert "needs a RobustPCA" in shell("decompose in.csv -o x --model m").error
    assert "already fitted" in shell("complete in.csv -o x.csv --model m --rank 2").error


@pytest.mark.filterwarnings("ignore:Low rank does not help")
def test_complete_in_time(shell):
    hours, rng = pd.date_range("2024-01-01", periods=240, freq="h"), np.random.default_rng(0)
    truth = pd.DataFrame(rng.normal(np.sin(np.arange(240)[:, None] * np.pi / 12 + [0, 1]), 0.05))
    table = truth.add_prefix("s").mask((np.arange(240) % 50 > 44)[:, None] & [True, True])
    table.assign(day=hours.strftime("%d/%m/%Y"), at=hours.time)[::-1].to_csv("in.csv", index=False)
    table.assign(t=np.arange(240) / 4)[["t", "s0", "s1"]].to_csv(
        "bare.csv", index=False, header=False
    )
    table.to_csv("plain.csv", index=False)

    def worst(values):
        return np.abs(values.to_numpy() - truth).max(axis=None)

    facts = shell("complete in.csv -o out.csv --time day,at --std std.csv --save m --json").facts
    assert facts["period"] == 86400 and facts["held_out"]["s0"]["interpolation_rmse"] > 0.1
    assert worst(pd.read_csv("out.csv")[["s0", "s1"]][::-1]) < 0.3
    shell("complete in.csv -o again.csv --model m")
    assert Path("again.csv").read_text() == Path("out.csv").read_text()
    assert (
        shell("complete bare.csv -o b.csv --time 1 --period 6 --save n --json").facts["period"] == 6
    )
    shell("complete bare.csv -o b.csv --model n")
    assert worst(pd.read_csv("b.csv", header=None)[[1, 2]]) < 0.3
    assert (
        shell("complete plain.csv -o p.csv --time index --period none --json").facts["period"]
        is None
    )
    LowRankImputer(time="index", holdout=0).fit(table.set_axis(hours)).save("indexed")
    shell("complete in.csv -o c.csv --model indexed --time day,at")
    assert worst(pd.read_csv("c.csv")[["s0", "s1"]][::-1]) < 0.3
    assert "needs --time" in shell("complete in.csv -o x.csv --period 24").error
    assert "already fitted" in shell("complete in.csv -o x.csv --model m --time day").error
    assert "hour" in shell("complete in.csv -o x.csv --time hour").error


def test_decompose_recovers_both_parts(shell):
    planted = make_low_rank((80, 50), 2, outliers=0.05, random_state=0)
    np.save("in.npy", planted.data)
    facts = shell("decompose in.npy -o new/parts --save m --json").facts
    assert (facts["rank"], facts["outliers"]) == (2, 200)
    np.testing.assert_allclose(np.load("new/parts/sparse.npy"), planted.outliers, atol=1e-4)
    scores, axes = (
        pd.read_csv(f"new/parts/{x}.csv", index_col=0) for x in ("scores", "components")
    )
    assert planted.error(scores[axes.index].to_numpy() @ axes.to_numpy()) < 1e-5
    assert scores.outlier_score.idxmax() == facts["worst_rows"][0]
    assert shell("decompose in.npy -o again --model m --format csv --json").facts["outliers"] == 200
    assert planted.error(np.loadtxt("again/low_rank.csv", delimiter=",")) < 1e-5
    assert "already fitted" in shell("decompose in.npy -o again --model m --no-scale").error
    assert "takes a folder" in shell("decompose in.npy -o m").error


def test_decompose_raises_alarms_and_names_the_column(shell):
    table = pd.DataFrame(make_low_rank((900, 10), 2, noise=0.05, random_state=0).data).add_prefix(
        "c"
    )
    table[:300].to_csv("old.csv", index=False)
    table[300:].to_csv("later.csv", index=False)
    table.iloc[7, 4] += 2
    table.iloc[:20, ::-1].to_csv("new.csv", index=False)
    shell("decompose old.csv -o a --save m --false-alarms 0.1")
    assert 30 < len(shell("decompose later.csv -o a --model m --json").facts["alarms"]) < 120
    assert shell("decompose new.csv -o b --model m --false-alarms 1e-4 --json").facts["alarms"] == [
        8
    ]
    assert pd.read_csv("b/scores.csv").blame.dropna().to_dict() == {7: "c4"}
    assert "at most 0.5" in shell("decompose old.csv -o a --false-alarms 5").error


def test_cluster_labels_each_row(shell):
    rng = np.random.default_rng(0)
    planes = np.vstack([rng.normal(size=(n, 2)) @ rng.normal(size=(2, 9)) for n in (30, 20)])
    pd.DataFrame(planes).add_prefix("x").assign(cluster="old").to_csv("in.csv", index=False)
    facts = shell("cluster in.csv --clusters 2 -o out.csv --json").facts
    assert facts["labels"] == pd.read_csv("out.csv").cluster.tolist()
    assert np.mean(np.equal(facts["labels"], [0] * 30 + [1] * 20)) > 0.95
    assert Path("out.csv").read_text().startswith("cluster (input),cluster,outlier_score\n")


@pytest.mark.parametrize(
    "line",
    [
        "complete in.csv -o a.csv --std b.csv --save m",
        "decompose in.csv -o parts --save m",
        "cluster in.csv -k 2 -o a.csv --save m",
        "recommend in.csv --layout wide -o a.csv --save m",
    ],
)
def test_every_file_that_is_written_is_named(shell, line):
    write_table(TRUTH[:30], "in.csv")
    files = shell(f"{line} --json").facts["files"]
    assert {x for x in Path().rglob("*") if x.is_file()} == set(map(Path, ["in.csv", *files]))
    assert shell(line).out.splitlines()[-1] == f"Wrote {', '.join(files)}"


@pytest.mark.parametrize("name", ["in.npz", "in.mat"])
def test_filling_in_place_loses_no_other_array(shell, name):
    if name == "in.npz":
        np.savez(name, X=TABLE, weights=np.ones(8))
    else:
        scipy.io.savemat(name, {"X": TABLE.to_numpy(), "notes": "Keep me"})
    before = Path(name).read_bytes()
    assert "would lose" in shell(f"complete {name} -o {name}").error
    assert Path(name).read_bytes() == before
    write_table(TABLE, name)
    assert shell(f"complete {name} -o {name} --json").facts["filled"] == HOLES.sum()


def test_filling_in_place_keeps_the_other_sheets(shell):
    notes = pd.DataFrame({"notes": ["Keep me"]})
    with pd.ExcelWriter("in.xlsx") as book:
        TABLE.to_excel(book, index=False)
        notes.to_excel(book, sheet_name="notes", index=False)
    assert shell("complete in.xlsx -o in.xlsx --json").facts["filled"] == HOLES.sum()
    sheets = pd.read_excel("in.xlsx", sheet_name=None, engine="openpyxl")
    assert sheets["notes"].equals(notes) and sheets["Sheet1"].notna().all(axis=None)


def test_crossed_bounds_are_a_mistake_in_the_arguments(shell):
    outcome = shell("complete in.csv --min 3 --max 1 -o out.csv")
    assert outcome.code == 2 and "--min 3 is above --max 1" in outcome.error


def test_measurements_are_filled_and_nothing_else(shell):
    lines = ["site,NO,NO2,postal_code,phone,profit", ",ppb,ppb,,,"]
    for k in range(30):
        profit = f"(${10 - k}.50)" if k < 11 else f"${k - 11}.50"
        lines.append(
            f"S{k},{10 + k},{20 + 2 * k},{10_000 + 7919 * k % 80_000},20255501{k:02},{profit}"
        )
    lines.append("Source: national survey,,,,,")
    Path("in.csv").write_text("\n".join([*lines[:4], "S2,,24,,,", *lines[5:]]))
    outcome = shell("complete in.csv -o out.csv")
    assert Path("out.csv").read_text() == "\n".join([*lines[:4], "S2,12,24,,,($8.50)", *lines[5:]])
    assert "postal_code (1, id), phone (1, id)" in outcome.err
