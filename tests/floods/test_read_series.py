"""Tables of gauges and hyetographs, as they are delivered."""

import firedrake as fd
import numpy as np
import pytest
from waters import auto, channel, part

import sspfire
from sspfire.fields.series.series import records_of


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.csv").write_text(text)
        return sspfire.read_series(tmp_path / "table.csv", **options)

    return read


def rain_in(series, seconds):
    q = sspfire.still_water(channel(2, 200, 2), 0, None)
    auto(sspfire.ShallowWater(q, 0, rain=series), seconds).run(seconds)
    return part(q).mean()


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n600 3\n1200 2\n",
        "# A gauge\ntime (min),flow\n0,1\n10,3\n20,2\n",
        "Minutes;Q\n20;2,0\n0;1,0\n10;3,0\n10;3,0\n",
        "\ufefftime [s]\tvalue\r\n0\t1\r\n600\t3\r\n1200\t2\r\n",
    ],
)
def test_a_table_gives_its_values_whatever_its_form(read, text):
    assert rain_in(read(text) * 1e-6, 1200) == pytest.approx(1e-6 * 600 * (2 + 2.5), rel=1e-12)


def test_a_hyetographs_bars_are_held(read):
    with pytest.warns(UserWarning, match="Multiply the Series"):
        rain = read("time (h),rain (mm/h)\n0,10\n0.25,40\n0.5,0\n0.75,0\n", hold=True)
    assert rain_in(rain / fd.Constant(3.6e6), 2400) == pytest.approx(0.0125, rel=1e-12)


def test_dates_keep_their_zone(read):
    series = read("date,level\n2007-06-08 10:00,1\n2007-06-08 11:00,2\n", zone="Australia/Sydney")
    same = sspfire.Series(np.array(["2007-06-08T00", "2007-06-08T01"], dtype="datetime64[s]"), [1, 2])
    assert str(records_of(series).times) == str(records_of(same).times)


@pytest.mark.parametrize("row", ["", "180,\n", "180,NaN\n"])
def test_a_gap_is_named(read, row):
    with pytest.warns(UserWarning) as caught:
        read(f"time,flow\n0,1\n60,1\n120,1\n{row}240,1\n300,1\n360,1\n")
    assert any("gap from 120 to 240" in str(each.message).replace("t = ", "") for each in caught)


def test_a_time_with_two_values_is_refused(read):
    with pytest.raises(ValueError, match=r"table\.csv, one time has the two values 1 and 2"):
        read("time,flow\n0,1\n0,2\n60,1\n")
