"""Users' files in and out, for the command line. Nothing here is public.

    options = ReadOptions(missing=("-200",))
    table = read_table("air.csv", options)          # .values, .labels, .description
    table.write("filled.xlsx", imputer.fit_transform(table.values))

    ratings = read_ratings("ratings.csv")           # .log of user, item and any rating
    write_table(recommendations, "top.csv")

Bad contents raise `ValueError`, with one line that names the file, the place and the remedy. Files
that cannot be opened raise `OSError`, and a format whose extra is not installed `ImportError`.
"""

from manilr.io.ids import match_ids, warn_of_lookalikes
from manilr.io.options import ReadOptions
from manilr.io.ratings import Ratings, read_ratings
from manilr.io.tables import Table, read_table
from manilr.io.writing import check_output, write_table

__all__ = [
    "Ratings",
    "ReadOptions",
    "Table",
    "check_output",
    "match_ids",
    "read_ratings",
    "read_table",
    "warn_of_lookalikes",
    "write_table",
]
