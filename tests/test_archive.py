import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from manilr.archive import ArchiveError, read_archive, write_archive

ARRAYS = {
    "left": np.asfortranarray(np.arange(6, dtype=np.float32).reshape(3, 2)),
    "../mean": np.array(np.nan),
    "empty": np.zeros((0, 4)),
    "ids": np.array([0, 2**63], np.uint64),
    "text": np.array(["007", "é"]),
    "days": np.array(["2024-01-01"], "datetime64[D]"),
    "mixed": np.array([1, "1", None], dtype=object),
}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "model.manilr"
    write_archive(path, "toy", settings={"rank": np.int64(3), "clip": (0, np.inf)}, arrays=ARRAYS)
    return path


def forge(path, members=None, compression=zipfile.ZIP_STORED, **changes):
    """Write a model file from the documented format alone."""
    members = members or {}
    arrays = {name: name for name in members}
    manifest = {"format": 1, "kind": "toy", "settings": {}, "arrays": arrays} | changes
    with zipfile.ZipFile(path, "w") as bundle:
        bundle.writestr("manilr.json", json.dumps(manifest))
        for name, contents in members.items():
            bundle.writestr(name, contents, compression)
    return path


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_round_trip(path):
    archive = read_archive(path)
    assert (archive.kind, archive.settings) == ("toy", {"rank": 3, "clip": [0, np.inf]})
    assert archive.arrays.keys() == ARRAYS.keys()
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(archive.arrays[name], array, strict=True)
        assert archive.arrays[name].flags.writeable


def test_documented_format_is_read(path):
    arrays = read_archive(forge(path, {"a.npy": npy(np.eye(2)), "b.json": '["x", 1]'})).arrays
    assert arrays["a.npy"].tolist() == [[1, 0], [0, 1]] and arrays["b.json"].tolist() == ["x", 1]


@given(st.lists(st.text() | st.integers(-(2**63), 2**64) | st.floats(allow_nan=False)))
def test_labels_keep_value_and_type(tmp_path_factory, labels):
    path = tmp_path_factory.getbasetemp() / "labels.manilr"
    arrays = {"list": labels, "index": pd.Index(labels, dtype=object)}
    write_archive(path, "toy", settings={}, arrays=arrays)
    for array in read_archive(path).arrays.values():
        assert list(map(repr, array)) == list(map(repr, labels))


@pytest.mark.parametrize(
    "settings, arrays", [({"culprit": len}, {}), ({}, {"culprit": [object()]})]
)
def test_code_is_refused_and_the_old_file_stays(path, settings, arrays):
    before = path.read_bytes()
    with pytest.raises(TypeError, match="culprit"):
        write_archive(path, "toy", settings=settings, arrays=arrays)
    assert path.read_bytes() == before


def test_truncation_anywhere_is_an_error(path):
    whole = path.read_bytes()
    for length in range(0, len(whole), 13):
        path.write_bytes(whole[:length])
        with pytest.raises(ArchiveError, match=r"truncated|not a manilr model"):
            read_archive(path)


def test_a_changed_byte_never_changes_the_model_silently(path):
    whole, expected = path.read_bytes(), repr(read_archive(path))
    for at in range(0, len(whole), 5):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            found = repr(read_archive(path))
        except ArchiveError:
            continue
        assert found == expected


def test_foreign_zip(tmp_path):
    np.savez(tmp_path / "other.npz", x=[1])
    with pytest.raises(ArchiveError, match="not a manilr model"):
        read_archive(tmp_path / "other.npz")


@pytest.mark.parametrize(
    "forgery, message",
    [
        ({"format": 99, "arrays": None}, "format 99.*Upgrade"),
        ({"format": "one"}, "damaged"),
        ({"settings": []}, "malformed"),
        ({"members": {"a.json": "[[1]]"}}, "not a list of labels"),
        ({"members": {"a.npy": npy(np.array([{}]))}}, "pickled"),
        ({"members": {"a.npy": npy(np.zeros(10**5))[:200]}}, "does not fit"),
        ({"members": {"a.npy": bytes(10**6)}, "compression": zipfile.ZIP_DEFLATED}, "unpack"),
        ({"members": {"a": bytes(999)}, "arrays": dict.fromkeys("wxyz", "a")}, "unpack"),
    ],
)
def test_bad_files_are_refused(path, forgery, message):
    with pytest.raises(ArchiveError, match=message):
        read_archive(forge(path, **forgery))
