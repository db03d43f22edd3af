import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from manilr.io import check_output, read_ratings, write_table
from manilr.io.formulas import guard, unguard

TEXTS = ["=1+1", "+a", "-a", "@SUM(A1)", "'=x", "#REF!", "007", "-5", 'a,"b"\nc']
FRAME = pd.DataFrame({"user": TEXTS, "item": 2**63 - 1, "rating": -1.5})


def test_text_stays_text_in_a_workbook(save):
    write_table(FRAME.rename(columns={"user": "=user"}), path := save(suffix=".xlsx"))
    sheet = openpyxl.load_workbook(path).active
    assert [(cell.value, cell.data_type) for cell in sheet["A"]] == [
        (t, "s") for t in ["=user", *TEXTS]
    ]
    assert (sheet["B2"].value, sheet["C2"].value) == (str(2**63 - 1), -1.5)


def test_formulas_are_disarmed_in_text(save):
    write_table(FRAME, path := save())
    assert pd.read_csv(path)["user"].tolist() == [f"'{text}" for text in TEXTS[:5]] + TEXTS[5:]


@pytest.mark.parametrize(
    "suffix, separator",
    [(".csv", None), (".tsv.gz", None), (".dat", "::"), (".xlsx", None), (".parquet", None)],
)
def test_ids_come_back_exactly(save, suffix, separator):
    write_table(FRAME, path := save(suffix=suffix), separator=separator)
    pd.testing.assert_frame_equal(read_ratings(path).frame, FRAME)


@given(st.text("'=+-@\t1a", max_size=5))
def test_guard_is_undone_exactly(text):
    assert unguard(guard(text)) == text


@pytest.mark.parametrize(
    "frame, suffix, message",
    [
        (FRAME, ".npy", "numbers only"),
        (FRAME[["item", "rating"]], ".mat", "round"),
        (pd.DataFrame({"a": ["\x07"]}), ".xlsx", "control character"),
        (pd.DataFrame({"a": range(2**20)}), ".xlsx", "1,048,576 rows"),
        (FRAME, ".xls", "cannot be written"),
    ],
)
def test_refusal_leaves_the_old_file(save, frame, suffix, message):
    path = save("old", suffix)
    with pytest.raises(ValueError, match=message):
        write_table(frame, path)
    assert path.read_text() == "old"


def test_output_is_checked_without_writing(tmp_path):
    check_output(tmp_path / "out.xlsx")
    assert not list(tmp_path.iterdir())
    with pytest.raises(FileNotFoundError):
        check_output(tmp_path / "absent" / "out.csv")
