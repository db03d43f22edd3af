"""Every way of saving a file must read as the clean file does."""

import bz2
import csv
import gzip
import io
import lzma
import os
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from manilr.io import ReadOptions, body, packing, read_ratings, read_table, write_table

ROWS = [["Zoë", 101, 4.5], ["Zoë", 205, 0.0], ["Ann Lee", 101, -2.25], ["Bo", 317, 3.5]] * 2
CLEAN = "user,item,rating\n" + "".join(f"{user},{item},{stars}\n" for user, item, stars in ROWS)
LINES = CLEAN.splitlines()


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as bundle:
        for name, text in members.items():
            bundle.writestr(name, text)
    return buffer.getvalue()


FORMS = {
    **{repr(mark): CLEAN.replace(",", mark) for mark in (",", ";", "\t", "::", "|", ", ")},
    "spaces": CLEAN.replace("Ann Lee", '"Ann Lee"').replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "quotes": "\n".join('"' + line.replace(",", '","') + '"' for line in LINES),
    "no header": "\n".join(LINES[1:]),
    "header case": CLEAN.replace("user,item,rating", "User ID,MOVIE_ID,Rating"),
    "header order": "\n".join(",".join(line.split(",")[::-1]) for line in LINES),
    "title": "Survey, spring 2024\n\n" + CLEAN,
    "padded title": "Survey,,\nYear,2024,\n,,\n" + CLEAN,
    "title alone": "Survey\n\n" + "\n".join(LINES[1:]),
    "blank rows": CLEAN.replace("\nBo", "\n\n,,\n  \nBo") + "\n\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "empty columns in the body": LINES[0] + "\n" + ",\n".join(LINES[1:]) + ",",
    "margin": "\n".join(f",{line}" for line in LINES),
    "pandas index": "\n".join(f"{i - 1 if i else ''},{line}" for i, line in enumerate(LINES)),
    "R row names": "\n".join(f'"{i}",{line}' if i else line for i, line in enumerate(LINES)),
    "totals": CLEAN + "Total,,11.5\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(**{"a/ratings.csv": CLEAN, "__MACOSX/._ratings.csv": "", "README": "Hello"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_as_the_clean_file(save, form):
    path = save(FORMS[form])
    assert read_ratings(path).frame.to_numpy().tolist() == ROWS
    assert [row[2] for row in ROWS] in read_table(path).values.T.to_numpy().tolist()


ids = st.one_of(
    st.integers(0, 2**63).map(str),
    st.from_regex(r"[0+]\d{1,3}", fullmatch=True, alphabet="0123456789+"),
    st.text('aé,;|" =\n0.', min_size=1, max_size=6).filter(lambda text: text == text.strip()),
    st.sampled_from(["NA", "null", "1e3", "1.10", "True"]),
)
numbers = st.floats(-1e12, 1e12)
dialects = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])


def render(rows, dialect, encoding):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue().encode(encoding)


@settings(max_examples=150)
@given(st.lists(st.tuples(ids, ids, numbers), min_size=1, max_size=12), dialects, encodings)
def test_any_ratings_are_read_exactly(save, rows, dialect, encoding):
    path = save(render([("user", "item", "rating"), *rows], dialect, encoding))
    # Ids such as "0,0" can outvote the ratings on the decimal mark, which is an error.
    frame = read_ratings(path, ReadOptions(decimal=".")).frame
    users, items, ratings = zip(*rows, strict=True)
    assert tuple(map(str, frame["user"])) == users and tuple(map(str, frame["item"])) == items
    np.testing.assert_allclose(frame["rating"], ratings, rtol=1e-11, atol=1e-15)


@settings(max_examples=100)
@given(st.lists(st.tuples(ids, numbers, numbers | st.none()), min_size=1), dialects, encodings)
def test_any_table_is_read_exactly(save, rows, dialect, encoding):
    table = read_table(
        save(render([("id", "a", "b"), *rows], dialect, encoding)),
        ReadOptions(exclude="id", decimal="."),
    )
    assert table.labels["id"].tolist() == [row[0] for row in rows]
    np.testing.assert_array_equal(table.values, np.array([row[1:] for row in rows], float))


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=200)
@given(st.binary(max_size=40) | st.text('01.,;" \t\r\n:a-#', max_size=60))
def test_any_contents_give_numbers_or_one_line_of_error(save, contents):
    path = save(contents)
    for read in (lambda: read_table(path).values, lambda: read_ratings(path).frame.iloc[:, 2:]):
        try:
            assert not np.isinf(read()).any(axis=None)
        except ValueError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)


@pytest.mark.parametrize("marker", ["NA", "N/A", "nan", "null", "?", "", "-200.0", "99", "gone"])
def test_missing_markers(save, marker):
    path = save(f"user,item,rating\n99,1,{marker}\n99,2,3\n7,1,4\n")
    options = ReadOptions(missing=("-200", "99", "gone"))
    np.testing.assert_array_equal(read_table(path, options).values["rating"], [np.nan, 3, 4])
    assert read_ratings(path, options).frame.to_numpy().tolist() == [[99, 2, 3], [7, 1, 4]]


@pytest.mark.parametrize("read", [read_ratings, read_table])
@pytest.mark.parametrize("separator", [",", " ", "::"])
@pytest.mark.parametrize("before", [3, 500])
@pytest.mark.parametrize(
    "line, message",
    [
        ("1,2", "expected 3 cells, found 2"),
        ("1,2,3,4", "expected 3 cells, found 4"),
        ("1,2,good", "column rating: 'good' is not a finite number"),
        ("1,2,inf", "column rating: 'inf' is not a finite number"),
    ],
)
def test_errors_give_the_line(save, read, separator, before, line, message):
    text = "Title\nuser,item,rating\n\n" + "1,2,3\n" * before + f"{line}\n1,2,3\n"
    with pytest.raises(ValueError, match=f"line {before + 4}.*{message}"):
        read(save(text.replace(",", separator)))


@pytest.mark.parametrize("odd", ["007", "+7", "-0", "7.50", "x", str(2**64)])
def test_an_odd_id_far_down_keeps_its_spelling(save, odd):
    frame = read_ratings(save("user,item,rating\n" + "7,1,3\n" * 500 + f"{odd},1,3\n")).frame
    assert frame["user"].tolist() == ["7"] * 500 + [odd] and frame["item"].dtype == np.int64


@pytest.mark.parametrize(
    "odd", ["7", "007", str(2**63 + 1), "two\nlines\n" * 10_000 + "."], ids=len
)
def test_a_file_read_in_pieces(save, monkeypatch, odd):
    monkeypatch.setattr(body, "_PIECE_BYTES", 1)
    users = [*map(str, range(15_000)), odd, "1"]
    text = "user,item,rating\n" + "".join(f'"{user}",1,3\n' for user in users)
    assert list(map(str, read_ratings(save(text)).frame["user"])) == users
    with pytest.raises(ValueError, match=f"line {len(text.splitlines()) + 1}: expected 3"):
        read_ratings(save(text + "1,2\n"))


@pytest.mark.parametrize("line", ["1,2,3", "1,2,3,4,5", '"1",2,3', '"1",2,3,4,5'])
def test_a_row_is_ragged_in_an_unused_column_too(save, line):
    with pytest.raises(ValueError, match="line 502: expected 4"):
        read_ratings(save("user,item,rating,time\n" + "1,2,3,4\n" * 500 + line))


def test_doubtful_comma_needs_the_option(save):
    path = save("a\tb\n1,234\t5\n2,500\t6\n")
    with pytest.raises(ValueError, match="--decimal"):
        read_table(path)
    assert read_table(path, ReadOptions(decimal=",")).values["a"].tolist() == [1.234, 2.5]
    assert read_table(path, ReadOptions(decimal=".")).values["a"].tolist() == [1234, 2500]


def test_options_overrule_the_guesses(save):
    path = save("10!20\n1!2\nя!4\n".encode("cp1251"))
    options = ReadOptions(separator="!", header=True, encoding="cp1251", missing="я")
    assert read_table(path, options).values["20"].tolist() == [2, 4]


@pytest.mark.parametrize(
    "contents, message",
    [
        ("", "no rows"),
        ("a,b,c\n", "no rows"),
        ('a,b,c\n1,2,"3\n4,5,6\n', "line 2"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "format that manilr reads"),
        ("a,b\n1,2\n3\0,4\n", "line 3 has a NUL"),
        (gzip.compress(CLEAN.encode())[:-9], "gzip file cannot be read"),
        (lzma.compress(CLEAN.encode())[:20] + bytes(40), "xz file cannot be read"),
        (zipped(a=CLEAN, b=CLEAN), "--variable.*a, b"),
    ],
    ids=["empty", "header", "quote", "picture", "NUL", "gzip", "xz", "zip"],
)
def test_unreadable_files(save, contents, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(contents))


@pytest.mark.parametrize("form", ["gzip", "zip"])
def test_unpacking_has_a_limit(save, monkeypatch, form):
    monkeypatch.setattr(packing, "MOST_UNPACKED_BYTES", 50)
    with pytest.raises(ValueError, match="unpacks to over 50 bytes"):
        read_table(save(FORMS[form]))


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no names here")
def test_a_pipe_is_read():
    source, sink = os.pipe()
    with open(sink, "wb") as file:
        file.write(CLEAN.encode())
    with open(source, "rb"):
        assert read_ratings(f"/dev/fd/{source}").frame.to_numpy().tolist() == ROWS


def test_text_needs_no_extra(save, monkeypatch):
    frame = read_ratings(save(CLEAN)).frame
    for library in ("python_calamine", "openpyxl"):
        monkeypatch.setitem(sys.modules, library, None)
    write_table(frame, path := save())
    assert read_ratings(path).frame.to_numpy().tolist() == ROWS
    with pytest.raises(ImportError, match="'files' extra"):
        write_table(frame, save(suffix=".xlsx"))
