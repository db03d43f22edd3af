import numpy as np
import pytest

DATA = np.random.default_rng(0).integers(20, 90, (12, 3)) + np.array([0, 0.5, 0])
SEEN = np.where(np.arange(36).reshape(12, 3) % 8 == 5, np.nan, DATA)


def line(label, numbers):
    return ",".join([label, *("" if np.isnan(x) else f"{x:g}" for x in numbers)])


HEADER, BODY = "site,a,b,c", [line(f"S{k}", row) for k, row in enumerate(SEEN)]
SUMS = np.nansum(SEEN, axis=0)
AROUND = {
    "units": ([",mg/L,°C,%"], []),
    "no units": ([",-,-,-"], []),
    "named units": (["unit,(m),-,kg"], []),
    "two rows of units": ([",m,s,kg", ",Avg,Max,Smp"], []),
    "padded footnote": ([], ["Source: national survey,,,"]),
    "short footnotes": ([], ["", "* provisional", "Eurostat"]),
    "footnote with commas": ([], ["Note: north, south, east, west, and centre"]),
    "footnote with a year": ([], ["Source: census, 2020"]),
    "sentence": ([], ["All figures were rounded,,,"]),
    "word below a gap": ([], [",,,", "Confidential,,,"]),
    "note under the numbers": ([], [",see the appendix for more,,"]),
    "total on top": ([line("Total", SUMS)], []),
    "total of the true values": ([], [line("TOTAL:", DATA.sum(axis=0))]),
    "total with a hole": ([], [line("Grand total", SUMS * [1, np.nan, 1])]),
    "total in other words": ([], [line("All sites", DATA.sum(axis=0))]),
    "total under any label": ([line("United Kingdom", SUMS)], []),
    "true total under any label": ([], [line("World", DATA.sum(axis=0))]),
    "total without a label": ([], [line("", SUMS)]),
    "summaries": ([], [line("Mean", np.nanmean(SEEN, 0).round(1)), line("SD", DATA.std(0))]),
    "everything": ([",m,s,kg", line("Summe", SUMS)], [",,,", "Quelle: Destatis"]),
}


@pytest.mark.parametrize("form", AROUND)
def test_what_stands_around_the_data_is_set_aside(read, form):
    above, below = AROUND[form]
    table, warned = read([HEADER, *above, *BODY, *below])
    np.testing.assert_array_equal(table.values, SEEN)
    assert "skipped" in table.description and not warned


def test_subtotals_and_headings(read):
    north, south = (line("Subtotal", np.nansum(part, axis=0)) for part in (SEEN[:5], SEEN[5:]))
    lines = ["North:,,,", *BODY[:5], north, "South:,,,", *BODY[5:], south, line("Total", SUMS)]
    np.testing.assert_array_equal(read([HEADER, *lines])[0].values, SEEN)


@pytest.mark.parametrize(
    "last, warning",
    [
        ("S12,,,", ""),
        ("Max,89,89.5,89", ""),
        ("Total phosphorus,30,40,50", ""),
        ("S12,200,230,210", ""),
        ("Total,30,40,50", "do not add up, count as data: line 14"),
        ("Europe,,,", "no numbers count as data of which nothing is known: line 14"),
    ],
)
def test_rows_that_stay(read, last, warning):
    table, warned = read([HEADER, *BODY, last])
    assert len(table.values) == 13 and warning in warned and bool(warned) == bool(warning)


def test_a_doubling_series_has_no_total(read):
    assert len(read([HEADER, *(line(f"t{k}", [2**k] * 3) for k in range(14))])[0].values) == 14


@pytest.mark.parametrize("first", ["S0,n.d.,n.d.,n.d.", "S0,#DIV/0!,#REF!,", "S0,<5,<5,<2"])
def test_words_for_numbers_are_not_units(read, first):
    with pytest.raises(ValueError, match=r"line 2.*not a finite number"):
        read([HEADER, first, *BODY, "S12,n.d.,1,1"])


def test_a_file_that_was_cut_off_has_no_footnote(read):
    with pytest.raises(ValueError, match="line 14: expected 4 cells"):
        read([HEADER, *BODY, "S12"])


def test_a_short_line_with_a_number_is_no_note_between_rows_of_data(read):
    with pytest.raises(ValueError, match="line 5: expected 4 cells"):
        read([HEADER, *BODY[:3], "Source: census, 2020", *BODY[3:]])


def body(label, numbers=SEEN):
    return [
        line(label.format(k), row).removeprefix("," * (not label)) for k, row in enumerate(numbers)
    ]


@pytest.mark.parametrize(
    "top, label, names",
    [
        (["Region,Code,2008,2009,2010"], "R{0},C{0}", "2008 2009 2010"),
        (["Land,Kürzel,2020,2010,1995"], "R{0},C{0}", "2020 2010 1995"),
        (["geo,2019,2020,Change"], "R{}", "2019 2020 Change"),
        (["2008,2009,2010"], "", "2008 2009 2010"),
        (["Data Source,WDI,,,", ",,,,", "Name,Code,1960,1961,1962"], "R{0},C{0}", "1960 1961 1962"),
        (["Sex,Men,Men,Women", "Land,2019,2020,2018"], "R{}", "2019 2020 2018"),
        (["Land,2008,2009,2010", ",t,t,t"], "R{}", "2008 2009 2010"),
        (["Probe,400.5,401,401.5"], "P{}", "400.5 401 401.5"),
        (["400,410,420"], "", "400 410 420"),
        (["TOA5,site,CR1000,1234,os,met.CR1,Hourly", "T,a,b,c", "TS,m,m,m"], "R{}", "a b c"),
        (["TIME,2018,2019,2020", "GEO (Labels),,,"], "R{}", "2018 2019 2020"),
        (["Gene,0,24,96"], "G{}", "0 24 96"),
    ],
)
def test_a_header_of_numbers(read, top, label, names):
    table, _ = read([*top, *body(label)])
    assert list(table.values) == names.split()
    np.testing.assert_array_equal(table.values, SEEN)


@pytest.mark.parametrize(
    "top, cells",
    [("Land,2020", "{}"), ("Land,2018,,2019,", "{0},p,{0},"), ("X,2010,2015,2018", "{},{},{}")],
)
def test_years_over_few_columns_flags_or_like_amounts(read, top, cells):
    amounts = np.random.default_rng(0).integers(1900, 2100, (12, 3)) if top[0] == "X" else DATA
    table, _ = read([top, *(f"R{k},{cells.format(*row)}" for k, row in enumerate(amounts))])
    assert list(table.values) == [name for name in top.split(",") if name.isdecimal()]


@pytest.mark.parametrize("label", ["", "R{}"])
@pytest.mark.parametrize(
    "numbers",
    [
        np.random.default_rng(0).integers(0, 9, (20, 12)),
        np.random.default_rng(0).integers(1, 9, (20, 12)).cumsum(axis=1),
        np.random.default_rng(0).integers(1900, 2100, (20, 3)),
        np.outer(np.arange(1, 21), np.arange(1, 9)),
        np.vstack([[50, 30, 60], SEEN + 0.25]),
    ],
    ids=["counts", "cumulative", "like years", "times table", "whole first row"],
)
def test_a_first_row_of_integers_is_data(read, label, numbers):
    table, warned = read(body(label, numbers))
    np.testing.assert_array_equal(table.values, numbers)
    assert not warned


def test_an_odd_first_row_gives_a_warning(read):
    lines = ["5012,877,3301", *body("")]
    assert "--header or --no-header" in read(lines)[1]
    assert not read(lines, header=False)[1] and list(read(lines, header=True)[0].values)[1] == "877"
