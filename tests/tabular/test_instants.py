import datetime

import numpy as np
import pandas as pd
import pytest

from manilr.tabular.instants import read_instants

DAYS = pd.date_range("2024-02-01", periods=4)
HOURS = pd.date_range("2024-02-01 22:00", periods=4, freq="h")


def seconds(times):
    return [x.timestamp() for x in times]


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%Y/%m/%d", "%Y%m%d"]
)
@pytest.mark.filterwarnings("ignore:.*day or the month first")
def test_days_in_any_spelling(spelling):
    found = read_instants(pd.DataFrame({"x": DAYS.strftime(spelling)}))
    assert found.dated and found.values.tolist() == seconds(DAYS)


@pytest.mark.parametrize(
    "columns",
    [
        [HOURS.as_unit("s")],
        [HOURS.to_period("h")],
        [HOURS.to_pydatetime().astype(object)],
        [HOURS.tz_localize("UTC").tz_convert("Asia/Tokyo").map(datetime.datetime.isoformat)],
        [HOURS.strftime("%Y%m%d%H").astype(int)],
        [HOURS.strftime("%d/%m/%Y"), HOURS.strftime("%H.%M.%S")],
        [HOURS.normalize(), HOURS.time],
        [HOURS.date, HOURS.hour],
        [HOURS.year, HOURS.month, HOURS.day, HOURS.hour],
    ],
)
@pytest.mark.filterwarnings("ignore:.*day or the month first")
def test_hours_in_any_form(columns):
    assert read_instants(pd.DataFrame(dict(enumerate(columns)))).values.tolist() == seconds(HOURS)


def test_the_firsts_of_the_months_are_not_taken_for_days():
    months = pd.date_range("2020", periods=30, freq="MS")
    with pytest.warns(UserWarning, match="'01/02/2020' is read as 01 February 2020"):
        found = read_instants(pd.DataFrame({"x": months.strftime("%d/%m/%Y")}))
    assert found.values.tolist() == seconds(months)


def test_numbers_clocks_and_holes():
    found = read_instants(pd.DataFrame({"x": ["0.5", "", "2"]}))
    assert not found.dated and np.array_equal(found.values, [0.5, np.nan, 2], equal_nan=True)
    assert read_instants(pd.DataFrame({"x": ["9:30", "10:00:30"]})).values.tolist() == [
        34200,
        36030,
    ]


def test_an_earlier_spelling_settles_a_lone_date():
    spelling = read_instants(pd.DataFrame({"x": ["13/01/2024", "14/01/2024"]})).spelling
    assert read_instants(pd.DataFrame({"x": ["01/02/2024"]}), spelling).values == seconds(DAYS[:1])
    with pytest.raises(ValueError, match="'31/02/2024', which cannot be read"):
        read_instants(pd.DataFrame({"x": ["13/01/2024", "31/02/2024"]}))
