"""`manilr complete` on a table with categories: --types, and bounds by column."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from manilr.io import read_table, write_table

RNG = np.random.default_rng(0)
GROUP, SIZE = RNG.integers(3, size=300), RNG.normal(size=300)
TRUTH = pd.DataFrame(
    {
        "kind": np.array(['say "hi", twice', "=1+1", "é <b>"])[GROUP],
        "length": (10 * GROUP + SIZE).round(2),
        "width": (5 * (GROUP == 1) + SIZE + RNG.normal(0, 0.2, 300)).round(2),
        "fit": pd.cut(SIZE, [-9, -0.5, 0.5, 9], labels=["S", "M", "L"]).astype(str),
        "large": SIZE > 0,
    }
)
HOLES = RNG.random(TRUTH.shape) < 0.1
TABLE = TRUTH.astype({"large": "boolean"}).mask(HOLES)
LABELS = ["kind", "fit", "large"]


def right(filled, name):
    return np.mean((filled[name].astype(str) == TRUTH[name].astype(str))[TABLE[name].isna()])


@pytest.mark.parametrize(
    ("source", "target"),
    [(x, x) for x in ("csv", "xlsx", "parquet")] + [("csv", "parquet"), ("parquet", "tsv")],
)
def test_labels_are_filled_in_every_format(shell, source, target):
    write_table(TABLE, f"in.{source}")
    facts = shell(f"complete in.{source} -o out.{target} --types fit=S,M,L --json").facts
    filled = read_table(f"out.{target}").labels
    assert facts["filled"] == HOLES.sum() and facts["held_out"]["kind"]["accuracy"] > 0.8
    assert min(right(filled, name) for name in LABELS) > 0.75
    seen = TABLE.kind.notna()
    assert filled.kind[seen].equals(TRUTH.kind[seen].astype(filled.kind.dtype))
    if target == "xlsx":
        rows = list(openpyxl.load_workbook("out.xlsx").active.rows)[1:]
        assert {(row[0].data_type, row[4].data_type) for row in rows} == {("s", "b")}


def test_a_label_is_spelled_as_in_its_file_and_a_foreign_one_stays_text(shell):
    TABLE.to_csv("in.csv", index=False, na_rep="?")
    shell("complete in.csv -o out.csv --types auto --save m")
    assert set(pd.read_csv("out.csv").kind) == set(TRUTH.kind)
    TRUTH.assign(kind=None)[TRUTH.columns[::-1]].to_csv("new.csv", index=False)
    assert shell("complete new.csv -o again.csv --model m").code == 0
    assert set(pd.read_csv("again.csv").kind) == set(TRUTH.kind.replace("=1+1", "'=1+1"))
    assert read_table("again.csv").labels.kind.tolist() == TRUTH.kind.tolist()


def test_parquet_keeps_the_order_of_its_categories(shell):
    sizes = pd.CategoricalDtype(["S", "M", "L", "XL"], ordered=True)
    TABLE.astype({"fit": sizes}).to_parquet("in.parquet")
    shell("complete in.parquet -o out.parquet --types auto")
    filled = pd.read_parquet("out.parquet")
    assert filled.fit.dtype == sizes and right(filled, "fit") > 0.75


def test_without_types_categories_inform_and_stay(shell):
    TABLE[["kind", "length"]].to_csv("in.csv", index=False, na_rep="NA")
    outcome = shell("complete in.csv -o out.csv")
    filled, known = pd.read_csv("out.csv"), TABLE.length.isna() & TABLE.kind.notna()
    assert outcome.err.count("Holes stay") == 1 and "--types auto" in outcome.out
    assert filled.kind.isna().equals(TABLE.kind.isna())
    assert (filled.length - TRUTH.length)[known].std() < 1.5


def test_a_table_of_categories_alone(shell):
    TABLE[LABELS].to_csv("in.csv", index=False)
    assert "no numbers" in shell("complete in.csv -o out.csv").error
    assert shell("complete in.csv -o out.csv --types auto --std std.csv").code == 0
    assert pd.read_csv("out.csv").notna().all(axis=None)


def test_bounds_by_column(shell):
    TABLE.to_csv("in.csv", index=False)
    shell("complete in.csv -o out.csv --min 1 --min length=4.005 --max 2=15,width=3 --save m")
    filled = pd.read_csv("out.csv").where(HOLES)
    assert filled[["length", "width"]].agg(["min", "max"]).to_numpy().tolist() == [
        [4.005, 1],
        [15, 3],
    ]
    shell("complete in.csv -o again.csv --model m")
    assert pd.read_csv("again.csv").width.equals(pd.read_csv("out.csv").width)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--types count", "auto or COLUMN=TYPE"),
        ("--types fit=big", "must be one of continuous"),
        ("--types depth=count", "no column is called 'depth'"),
        ("--types fit=ordered", "list them in order"),
        ("--types fit=S,M", "holds 'L'"),
        ("--types kind=binary", "cannot be binary"),
        ("--types kind=count", "not a finite number"),
        ("--types length=count", "cannot be count"),
        ("--types fit=unordered --exclude fit", "is left out"),
        ("--min kind=0", "not a column of numbers"),
        ("--min length=low", "one number for 'length'"),
        ("--min 3 --max width=2", "in the column 'width'"),
    ],
)
def test_mistakes_are_named(shell, options, message):
    TABLE.to_csv("in.csv", index=False)
    assert message in shell(f"complete in.csv -o out.csv {options}").error
    assert not Path("out.csv").exists()
