import numpy as np
import pandas as pd
import pytest

RNG = np.random.default_rng(0)
K = np.arange(30)
SIZE = RNG.normal(50, 10, 30).round(1)
DAYS = pd.date_range("2023-12-20", periods=30)


def draw(low, high):
    return RNG.integers(low, high, 30)


def table_with(name, cells):
    """The column, with a hole, beside a label and a measurement."""
    cells = [("" if k == 4 else cell) for k, cell in enumerate(cells)]
    return [f'site,"{name}",size', *(f'S{k},"{cells[k]}",{SIZE[k]}' for k in K)]


LABELS = [
    *((name, draw(1000, 99999), "id") for name in ("postal_code", "ZIP", "FIPS", "county_fips")),
    *((name, draw(1, 500), "id") for name in ("customer_no", "Order Number", "InvoiceNo", "ID")),
    *((name, draw(1, 9), "id") for name in ("patientId", "PATIENTID", "subject", "Account #")),
    *((name, K + 1, "id") for name in ("No", "No.", "NO", "#", "index", "Unnamed: 0", "S. No")),
    *((name, draw(2 * 10**9, 10**10), "id") for name in ("phone", "Phone Number", "contact")),
    ("docket number", draw(100_000, 999_999), "id"),
    ("ref", [f"{k:04d}" for k in K], "id"),
    ("tweet", 2**60 + K, "id"),
    ("region_code", draw(1, 6), "category"),
    ("sex", ["f", "m"] * 15, "category"),
    *((name, draw(1990, 2024), "time") for name in ("year", "Fiscal Year", "Jahr", "TIME_PERIOD")),
    *(("taken", DAYS.strftime(x), "time") for x in ("%Y%m%d", "%Y%m%d%H%M", "%d/%m/%Y", "%b %Y")),
    ("period", 202301 + K % 12, "time"),
    ("month", 1 + K % 12, "time"),
    ("created_at", draw(16 * 10**11, 17 * 10**11), "time"),
    ("time", K / 4, "time"),
    ("comment", [f"it was the sample of day {k}" for k in K], "note"),
]
QUANTITIES = [
    *((name, 10 + K) for name in ("NO", "NO2", "no2", "NOx", "inlet NO", "NO (ppb)", "dose")),
    *((name, draw(1, 9)) for name in ("number of rooms", "num_rooms", "No. of children", "years")),
    *((name, draw(0, 900)) for name in ("phone calls", "lines of code", "customers", "acid")),
    *((name, draw(0, 2)) for name in ("phone", "has_mobile", "student")),
    *((name, draw(200, 900)) for name in ("time", "reaction time", "visits per year", "loan")),
    ("ID", SIZE / 7),  # an inner diameter
    ("price index", 100 + K),
    ("year_built", draw(1900, 2020)),
    ("mass", draw(1900, 2100)),
    ("salary", draw(30, 90) * 1000),
    ("population", (SIZE * 10**8).astype(int) + draw(1, 999)),
    ("energy", [f"{x:.3e}" for x in SIZE * 1e18]),
]


@pytest.mark.parametrize("name, cells, role", LABELS, ids=[case[0] for case in LABELS])
def test_a_label_is_not_data_and_its_holes_are_reported(read, name, cells, role):
    table, warned = read(table_with(name, cells))
    assert list(table.values) == ["size"] and table.roles[name] == role
    assert f"{name} (1, {role})" in warned


@pytest.mark.parametrize("name, cells", QUANTITIES, ids=[case[0] for case in QUANTITIES])
def test_a_quantity_is_data_whatever_it_resembles(read, name, cells):
    table, warned = read(table_with(name, cells))
    assert list(table.values) == [name, "size"] and not warned


@pytest.mark.parametrize(
    "name, cells, is_data, advice",
    [
        ("contact", draw(2 * 10**9, 10**10), False, "--columns"),
        ("atomic number", K + 1, False, "--columns"),
        ("district", draw(10_000, 99_999), True, "--exclude"),
        ("copy number", draw(0, 5), True, "--exclude"),
        ("lfd", K + 1, True, "--exclude"),
    ],
)
def test_weak_evidence_gives_a_warning(read, name, cells, is_data, advice):
    table, warned = read(table_with(name, cells))
    assert (name in table.values) == is_data
    assert f"The column {name} is taken for" in warned and advice in warned
    table, warned = read(table_with(name, cells), columns=(name, "size"))
    assert name in table.values and not warned


@pytest.mark.parametrize(
    "cells, values",
    [
        (["$1,200.50", "($5)", "$0.25"], [1200.5, -5, 0.25]),
        (["$1,200", "-$5", "0"], [1200, -5, 0]),
        (["1.200 €", "-5,5 €", "3 €"], [1200, -5.5, 3]),
        (["12%", "-5.5%", "3%"], [12, -5.5, 3]),
        (["12 kg", "5 kg", "3 kg"], [12, 5, 3]),
    ],
)
def test_amounts_with_holes_are_read(read, cells, values):
    table, warned = read(["n;amount", *(f"7;{cell}" for cell in [*cells, ""])])
    np.testing.assert_array_equal(table.values["amount"], [*values, np.nan])
    assert not warned


@pytest.mark.parametrize("cells", [["5 kg", "300 g"], ["$5", "€5"], ["$5", "(4)"], ["<5", "<2"]])
def test_amounts_that_cannot_be_compared_pass_through_with_a_warning(read, cells):
    table, warned = read(["n;amount", *(f"7;{cell}" for cell in [*cells, ""])])
    assert "amount" in table.labels and "plain numbers" in warned and "amount (1," in warned


def test_warnings_stay_short(read):
    names = [f"{'long ' * 50}{k} id" for k in range(150)] + [f"n{k}" for k in range(150)]
    cells = np.column_stack([RNG.integers(1, 99, (9, 150)), RNG.integers(1, 99, (9, 150))])
    rows = [",".join([*map(str, row[:150]), *(f"<{x}" for x in row[150:]), "1"]) for row in cells]
    _, warned = read([",".join([*names, "x"]), *rows, "," * 300 + "2"])
    assert "and 139 more" in warned and "and 292 more" in warned and len(warned) < 1200


@pytest.mark.parametrize("first", [20, 400])
def test_points_that_group_thousands(read, first):
    sales = [950 - k for k in range(first)] + [1000, 1100, 12_345]
    lines = [f"{k % 7};{x:,}".replace(",", ".") for k, x in enumerate(sales)]
    assert read(["staff;sales", *lines])[0].values["sales"].tolist() == sales
    with pytest.raises(ValueError, match=r"point in '1.000'.*--decimal"):
        read(["staff\tsales", *(line.replace(";", "\t") for line in lines)])


def test_a_first_decimal_comma_far_down(read):
    assert read(["a;b", *["1;2"] * 300, "3;2,5"])[0].values["b"].iloc[-1] == 2.5


@pytest.mark.parametrize("cells", [["1.125", "3", "2.375"], ["1.100", "950.000"], ["1.100", "2.5"]])
def test_points_that_mark_decimals(read, cells):
    table, _ = read(["a;b", *(f"7;{cell}" for cell in cells)])
    assert table.values["b"].tolist() == list(map(float, cells))


def test_a_table_of_long_numbers_is_not_one_of_ids(read):
    rows = (",".join(map(str, row)) for row in RNG.integers(10**9, 10**10, (30, 6)))
    table, warned = read(["a,b,c,d,e,f", *rows])
    assert table.values.shape == (30, 6) and not warned


@pytest.mark.parametrize("header, data", [("NO,NO2", 2), ("no,nox", 2), ("No,NO2", 1)])
def test_nitric_oxide_among_the_other_oxides_is_no_row_number(read, header, data):
    assert read([header, *(f"{k},{SIZE[k]}" for k in K)])[0].values.shape[1] == data
