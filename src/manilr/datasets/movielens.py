"""The MovieLens ratings, from a local folder or a cached download."""

import http.client
import io
import os
import ssl
import urllib.request
import zipfile
import zlib
from pathlib import Path

import pandas as pd

from manilr.io import ReadOptions, read_ratings
from manilr.support.atomic import PathLike, atomic_write

_GROUPLENS = "https://files.grouplens.org/datasets/movielens"
_FILES = {"100k": "u.data", "1m": "ratings.dat", "latest-small": "ratings.csv"}
_MOST_BYTES = 100_000_000
_TIMEOUT_SECONDS = 30
_CERTIFICATE_ADVICE = (
    "The server's certificate could not be verified. If it has expired, try again later, or pass "
    "url= to name a mirror. If its issuer is unknown here, set SSL_CERT_FILE to the certificates "
    "that you trust, or on macOS run Python's Install Certificates.command."
)


def load_movielens(
    name: str = "100k", *, cache: PathLike | None = None, url: str = _GROUPLENS
) -> pd.DataFrame:
    """Load a MovieLens data set.

    If the environment variable `MANILR_DATA` is set, the ratings are read from its folder
    `ml-<name>` and nothing is downloaded. Otherwise they are downloaded once, and cached.
    GroupLens publishes them for research, under terms that come with each data set.

    Parameters
    ----------
    name : {"100k", "1m", "latest-small"}
    cache : path, optional
        Where downloads are kept: by default `manilr` in `XDG_CACHE_HOME`, or in `~/.cache`.
    url : str, optional
        The address of the folder that holds `ml-<name>.zip`, to use a mirror.

    Returns
    -------
    DataFrame
        The columns `user`, `item` and `rating`, in the order of the file.

    Raises
    ------
    OSError
        If `MANILR_DATA` lacks the data set, or the download fails.

    Examples
    --------
    >>> load_movielens("100k").shape  # doctest: +SKIP
    (100000, 3)
    """
    if name not in _FILES:
        raise ValueError(f"name must be one of {', '.join(map(repr, _FILES))}, not {name!r}.")
    member = f"ml-{name}/{_FILES[name]}"
    if folder := os.environ.get("MANILR_DATA"):
        path = _find_local(Path(folder).expanduser() / member)
    else:
        path = Path(cache or _default_cache()).expanduser() / member
        if not path.is_file():
            ratings = _download(f"{url.rstrip('/')}/ml-{name}.zip", member)
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as file:
                file.write(ratings)
    return read_ratings(path, ReadOptions(layout="long")).frame


def _default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "manilr"


def _find_local(original: Path) -> Path:
    for path in (original, original.with_name("ratings.npz")):
        if path.is_file():
            return path
    raise FileNotFoundError(
        f"MANILR_DATA is set, but there is no {original}. Unpack the data set there, "
        "or unset MANILR_DATA to download it."
    )


def _download(address: str, member: str) -> bytes:
    """Fetch a zip and return one file of it, verified by the zip's own checksum."""
    try:
        with urllib.request.urlopen(address, timeout=_TIMEOUT_SECONDS) as response:
            packed = response.read(_MOST_BYTES)
        with zipfile.ZipFile(io.BytesIO(packed)) as bundle:
            if bundle.getinfo(member).file_size > _MOST_BYTES:
                raise OSError(f"{member} is far larger than it should be")
            return bundle.read(member)
    except (OSError, KeyError, http.client.HTTPException, zipfile.BadZipFile, zlib.error) as error:
        advice = "You can unpack that file into a folder yourself, and set MANILR_DATA to it."
        if isinstance(getattr(error, "reason", None), ssl.SSLCertVerificationError):
            advice = f"{_CERTIFICATE_ADVICE} {advice}"
        raise OSError(f"Could not download {address}: {error}. {advice}") from error
