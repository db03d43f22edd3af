import ssl
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from unittest.mock import Mock
from urllib.error import URLError

import pytest

from manilr.datasets.movielens import load_movielens

FILES = {
    "100k": ("u.data", "1\t2\t3\t881250949\n2\t1\t5\t881250950\n"),
    "1m": ("ratings.dat", "1::2::3::978300760\n2::1::5::978300761\n"),
    "latest-small": ("ratings.csv", "userId,movieId,rating,timestamp\n1,2,3.0,9\n2,1,5.0,9\n"),
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """`load_movielens`, pointed at a server on loopback that serves `tmp_path`."""
    monkeypatch.delenv("MANILR_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "*")
    for name, (member, text) in FILES.items():
        with zipfile.ZipFile(tmp_path / f"ml-{name}.zip", "w") as bundle:
            bundle.writestr(f"ml-{name}/{member}", text)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as web:
        threading.Thread(target=web.serve_forever, args=(0.01,), daemon=True).start()
        yield partial(load_movielens, url=f"http://127.0.0.1:{web.server_port}")
        web.shutdown()


@pytest.mark.parametrize("name", FILES)
def test_downloads_once(load, tmp_path, name):
    expected = {"user": [1, 2], "item": [2, 1], "rating": [3.0, 5.0]}
    assert load(name).to_dict("list") == expected
    (tmp_path / f"ml-{name}.zip").unlink()
    assert load(name).to_dict("list") == expected


@pytest.mark.parametrize("kept", [0, 60, None])
def test_failed_download_is_not_cached(load, tmp_path, kept):
    served = tmp_path / "ml-1m.zip"
    if kept is None:
        served.unlink()
    else:
        served.write_bytes(served.read_bytes()[:kept])
    with pytest.raises(OSError, match=r"Could not download.*MANILR_DATA"):
        load("1m")
    assert not (tmp_path / "cache").exists()


def test_an_expired_certificate_gets_advice_and_no_second_try(load, monkeypatch):
    expired = URLError(ssl.SSLCertVerificationError(1, "certificate has expired"))
    monkeypatch.setattr("urllib.request.urlopen", opener := Mock(side_effect=expired))
    with pytest.raises(OSError, match=r"has expired.*url=.*SSL_CERT_FILE.*MANILR_DATA"):
        load("1m")
    assert opener.call_count == 1


def test_local_folder_rules_out_a_download(load, tmp_path, monkeypatch):
    monkeypatch.setenv("MANILR_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="MANILR_DATA is set"):
        load("100k")


def test_unknown_name(load):
    with pytest.raises(ValueError, match="'latest-small'"):
        load("20m")


@pytest.mark.parametrize(
    "name, size, users",
    [("100k", 100_000, 943), ("1m", 1_000_209, 6040), ("latest-small", 100_836, 610)],
)
def test_published_sizes(data_dir, load, monkeypatch, name, size, users):
    monkeypatch.setenv("MANILR_DATA", str(data_dir))
    frame = load(name)
    assert (len(frame), frame["user"].nunique(), frame["rating"].max()) == (size, users, 5)
