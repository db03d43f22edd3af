import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from manilr.io import ReadOptions, match_ids, read_ratings, warn_of_lookalikes

LONG = pd.DataFrame({"user": [31, 31, 40], "item": [70, 80, 70], "rating": [0, 4.5, 3]})


def triples(path, **options):
    return read_ratings(path, ReadOptions(**options)).frame.to_numpy().tolist()


@pytest.mark.parametrize(
    "suffix, write",
    [
        (".xlsx", lambda path: LONG.to_excel(path, startrow=2, startcol=1)),
        (".parquet", LONG.to_parquet),
        (".parquet", LONG.set_index(["user", "item"]).to_parquet),
        (".npy", lambda path: np.save(path, LONG.to_numpy())),
        (".npy", lambda path: np.save(path, LONG.to_records(index=False))),
        (".npz", lambda path: np.savez(path, **LONG[["rating", "item", "user"]])),
        (".mat", lambda path: scipy.io.savemat(path, LONG.to_dict("list"))),
        (".txt", lambda path: np.savetxt(path, LONG, header="user item rating")),
        (".csv", LONG.astype(float).to_csv),
        (".csv", LONG.pivot(index="user", columns="item", values="rating").to_csv),
        (".xlsx", LONG.pivot(index="user", columns="item", values="rating").to_excel),
        (".parquet", LONG.pivot(index="user", columns="item", values="rating").to_parquet),
    ],
)
def test_formats(save, suffix, write):
    write(path := save(suffix=suffix))
    pd.testing.assert_frame_equal(read_ratings(path).frame, LONG)


def test_sparse_matrix_keeps_stored_zeros_and_repeats(save):
    matrix = scipy.sparse.coo_array(([0.0, 2, 3], ([0, 5, 5], [1, 2, 2])), shape=(10**6, 10**6))
    scipy.sparse.save_npz(npz := save(suffix=".npz"), matrix)
    scipy.io.mmwrite(market := save(suffix=".mtx"), matrix)
    assert triples(npz) == [[0, 1, 0], [5, 2, 2], [5, 2, 3]]
    assert triples(market) == [[1, 2, 0], [6, 3, 2], [6, 3, 3]]


@pytest.mark.parametrize(
    "text, expected",
    [
        ("name,Up,Jaws\nann,5,\nbo,,0\n", [["ann", "Up", 5], ["bo", "Jaws", 0]]),
        ("user,7,007\nann,5,\nbo,,0\n", [["ann", "7", 5], ["bo", "007", 0]]),
        ("Up,Jaws,Big\n5,,\n,,1\n", [[1, "Up", 5], [2, "Big", 1]]),
        ("5,,\n,,\n,,1\n", [[1, 1, 5], [3, 3, 1]]),
        ("101,5,,\n102,,,1\n", [[101, 1, 5], [102, 3, 1]]),
    ],
)
def test_wide(save, text, expected):
    assert triples(save(text)) == expected


def test_long_or_wide_needs_the_option(save):
    path = save("1,2,3\n2,1,5\n")
    with pytest.raises(ValueError, match="--layout long or --layout wide"):
        read_ratings(path)
    assert triples(path, layout="long") == [[1, 2, 3], [2, 1, 5]]
    assert [row[2] for row in triples(path, layout="wide")] == [1, 2, 3, 2, 1, 5]


def test_unclear_columns_need_the_option(save):
    path = save("user,item,price,liking\na,b,9.5,4\n")
    with pytest.raises(ValueError, match="--columns"):
        read_ratings(path)
    assert triples(path, columns=("USER", "2", "liking")) == [["a", "b", 4]]
    assert triples(path, exclude="price") == [["a", "b", 4]]


@pytest.mark.parametrize(
    "text, message",
    [
        ("user,item,rating\n,2,3\n,4,3\n", "no ratings with a user"),
        ("11,200,3,881250949\n12,,3,881250949\n11,300,4,881250949\n", "line 2.*id is empty"),
        ("11,200,881250949,3\n11,300,881250950,4\n", "--columns"),
        ("0,1,2\n11,200,3\n11,300,4\n", "--header or --no-header"),
        ("user,rating\n1,2\n", "three columns"),
        ("user,item,opinion\n1,2,bad\n", "USER,ITEM if each row is a click"),
        ("user,item,rating\n1,2,NA\n", "no ratings"),
    ],
)
def test_errors(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_ratings(save(text))


def test_ids_of_two_files_can_be_matched():
    assert match_ids([42, 7], known=["42", "007"]).tolist() == ["42", 7]
    assert match_ids(["42", "007", "42"], known=np.array([42, 7])).tolist() == [42, "007", 42]
    assert match_ids([str(2**63)], known=np.array([2**63], np.uint64)).tolist() == [2**63]


@pytest.mark.parametrize("twin", ["ZOË", "Zoe\u0308", "\uff3aoë"], ids=["case", "accent", "width"])
def test_ids_that_look_alike_give_a_warning(twin, recwarn):
    warn_of_lookalikes(pd.Index(["Zoë", "Zoe", 7, "007"]), "user")
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"'Zo\\xeb' and .* two users"):
        warn_of_lookalikes(pd.Index(["Zoë", "Bo", twin]), "user")


def test_movielens(data_dir):
    path = data_dir / "ml-100k" / "u.data"
    np.testing.assert_array_equal(read_ratings(path).frame, np.loadtxt(path)[:, :3])


def test_jester(data_dir):
    path = data_dir / "jester" / "jester-data-1.zip"
    matrix = pd.read_csv(path, header=None).to_numpy()[:, 1:]
    frame = read_ratings(path, ReadOptions(missing="99")).frame
    np.testing.assert_array_equal(frame["rating"], matrix[matrix != 99])
    np.testing.assert_array_equal(frame[["user", "item"]], np.argwhere(matrix != 99) + 1)
    with pytest.raises(ValueError, match="--missing 99"):
        read_ratings(path)


@pytest.mark.parametrize("user", ["7", "u7"])
@pytest.mark.parametrize("before", [2, 500])
def test_rows_without_an_id_are_skipped_and_counted(save, user, before):
    rows = f"{user},A0,1\n" * before + f",A1,2\n ,A2,2\n{user},,3\n{user},A3,4\nSource: the till\n"
    ratings = read_ratings(save("CustomerID,StockCode,Quantity\n" + rows))
    assert "2 rows without a user skipped, 1 row without an item skipped" in ratings.description
    assert ratings.frame["user"].tolist() == [int(user) if user == "7" else user] * (before + 1)


CLICKS = [[user, 100 + 7 * user % 13 + item] for user in range(1, 8) for item in (0, 20, 40)]


@pytest.mark.parametrize(
    "header, row, options",
    [
        ("user_id,book_id", "{0},{1}", {}),
        ("Item;User", "{1};{0}", {}),
        ("who,what", "{0},{1}", {}),
        ("user, item", "{0}, {1}", {}),
        ("user,item,session_id", "{0},{1},{0}", {}),
        ("", "{0}\t{1}", {}),
        ("", "{0},{1},1700000{1}", {}),
        ("", "{0},{1},2024-05-0{0} 10:00", {}),
        ("timestamp,user,item", "17000000{1},{0},{1}", {}),
        ("user,item,when", "{0},{1},2024-05-0{0}", {}),
        (",user,item", "{1},{0},{1}", {}),
        ("user,movieId,title", "{0},{1},Film {1}", {}),
        ("user,event,item,price", "{0},view,{1},2.5", {"columns": ("user", "item")}),
    ],
)
def test_clicks(save, header, row, options):
    text = "\n".join([header] * bool(header) + [row.format(*pair) for pair in CLICKS])
    assert triples(save(text), **options) == CLICKS


def test_clicks_of_text_keep_their_first_row(save):
    pairs = [["ann", "Up"], ["ann", "Big"], ["bo", "Up"]]
    text = "\n".join(map(",".join, pairs))
    assert triples(save(text)) == triples(save("who,what\n" + text)) == pairs


def test_ratings_of_two_items_are_not_clicks(save):
    assert triples(save("Up,Big\n5,4\n5,3\n"))[:2] == [[1, "Up", 5], [1, "Big", 4]]


def test_other_columns_are_passed_over_in_what_is_known_to_be_clicks(save):
    path = save("visitorid,event,itemid,device\n1,view,70,phone\n2,cart,80,phone\n")
    assert read_ratings(path, clicks=True).frame.to_numpy().tolist() == [[1, 70], [2, 80]]
    with pytest.raises(ValueError, match="USER,ITEM if each row is a click"):
        read_ratings(path)


def test_a_row_of_dashes_invents_no_user(save):
    text = "user,item,rating,date\n-,-,-,\n1,7,3,2024-01-01\n2,8,,2024-01-02\n"
    assert read_ratings(save(text)).log[["user", "item"]].to_numpy().tolist() == [[1, 7], [2, 8]]


def test_rows_without_a_rating_and_titles_are_kept_aside(save):
    ratings = read_ratings(save("user,item,title,rating\n1,7,,3\n2,7,1917,\n2,8,Up,4\n"))
    assert len(ratings.log) == 3 and ratings.frame["rating"].tolist() == [3, 4]
    assert ratings.titles == {"7": "1917", "8": "Up"}
