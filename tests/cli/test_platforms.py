"""Signals, full disks, encodings, and the habits of other systems' shells and disks."""

import io
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from manilr.cli import main

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and /dev")


@pytest.fixture(autouse=True)
def table(shell):
    rows = (f"{k}.5,{2 * k + 1 if k != 7 else ''},{3 * k}.25\n" for k in range(400))
    Path("a.csv").write_text("x,y,z\n" + "".join(rows))


@contextmanager
def disk_with_room_for(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx", "parquet", "npy", "mat", "mtx"])
def test_a_full_disk_names_the_file_and_keeps_the_old_one(shell, suffix):
    (path := Path(f"b.{suffix}")).write_text("old")
    with disk_with_room_for(1000):
        outcome = shell(f"complete a.csv --rank 1 -o {path}")
    assert outcome.error.startswith(f"error: {path}: ")
    assert path.read_text() == "old" and len(os.listdir()) == 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_standard_output_is_named(shell, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert shell("cluster a.csv -k 1").error.startswith("error: standard output: No space")


@posix
@pytest.mark.parametrize("name, code", [("SIGTERM", 143), ("SIGHUP", 129)])
def test_a_signal_while_writing(shell, monkeypatch, name, code):
    number = getattr(signal, name)
    before = signal.signal(number, signal.SIG_DFL)
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(number))
    outcome = shell("complete a.csv --rank 1 -o b.csv")
    assert signal.signal(number, before) == signal.SIG_DFL
    assert (outcome.code, outcome.error) == (code, f"error: Stopped by {name}.")
    assert os.listdir() == ["a.csv"]


@posix
@pytest.mark.parametrize("module", ["typer", "numpy"])
@pytest.mark.parametrize("how", ["press()", "disguised()", "Dropped(); time.sleep(0.1)"])
def test_ctrl_c_while_importing(module, how):
    code = f"""
import runpy, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
press = lambda *_: signal.raise_signal(signal.SIGINT)
def disguised():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None
class Dropped:
    __del__ = press
class Finder:
    def find_spec(name, *_):
        if name == {module!r}:
            {how}
sys.meta_path.insert(0, Finder)
runpy.run_module("manilr", run_name="__main__")
"""
    command = [sys.executable, "-c", code, "complete", "a.csv", "-o", "b.csv"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (130, "error: Stopped by Ctrl-C.\n")


def test_ids_outside_the_encoding_are_printed(monkeypatch):
    users, items = ("Zoë", "Ann", "Bo"), ("東京", "Oslo", "Rome")
    rows = [f"{u},{i},{len(u + i) - 3}\n" for u in users for i in items]
    Path("r.csv").write_text("user,item,rating\n" + "".join(rows[1:]), "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252"))
    assert main(["recommend", "r.csv", "--user", "Zoë"]) == 0
    assert r"For Zoë: \u6771\u4eac" in printed.getvalue().decode("cp1252")


def test_wildcards_that_the_shell_left(shell):
    Path("[x]").mkdir()
    scene = np.random.default_rng(0).integers(256, size=(32, 32), dtype=np.uint8)
    for name in "10.png", "2.png", "1.png", "1.bmp":
        Image.fromarray(scene).save(f"[x]/{name}")
    shell("align [x]/*.png -o out --transform translation")
    used = [Path(x["file"]).name for x in json.loads(Path("out/transforms.json").read_text())]
    assert used == ["1.png", "2.png", "10.png"]
    assert shell("cluster ?.csv -k 1 --missing * --json").facts["rows"] == 400
    assert "matches 3 files" in shell("cluster [x]/*.png -k 1").error
    assert "*.jpg: No such file" in shell("align *.jpg -o out").error


def test_another_name_of_the_input_is_not_overwritten(shell):
    Image.new("L", (8, 8)).save("A.JPG")
    if not os.path.exists("A.jpg"):
        os.link("A.JPG", "A.jpg")  # as a disk that ignores case would have it
    assert "would replace an input" in shell("restore A.JPG --robust -o A.jpg").error


def test_new_outputs_that_differ_in_case_clash_on_a_mac(shell, monkeypatch):
    monkeypatch.setattr("manilr.cli.files.sys", type("sys", (), {"platform": "darwin"}))
    assert "another output" in shell("complete a.csv -o B.csv --std b.csv").error


def test_a_folder_that_cannot_be_made_is_refused_before_reading(shell, monkeypatch):
    assert "a.csv is a file" in shell("background none.mp4 -o a.csv/out").error
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert "Not allowed" in shell("background none.mp4 -o new/out").error
