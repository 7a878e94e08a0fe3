"""read_observations, on tables as people save them."""

from datetime import UTC, date, datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sspfire import read_observations

PLAIN = "t,x,y,value\n3600,1250.5,-2,0.25\n3600,0.125,4,\n7200,1250.5,-2,1e-3\n"
EXPECTED = [(3600, [[1250.5, -2], [0.125, 4]], [0.25, np.nan]), (7200, [[1250.5, -2]], [0.001])]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return read_observations(tmp_path / "table.csv", **{"sigma": 0.5} | options)

    return read


def check(observations):
    for found, (t, points, values) in zip(observations, EXPECTED, strict=True):
        assert found.t == t
        assert_array_equal(found.points, points)
        assert_array_equal(found.values, values)
        assert found.sigma[0] == 0.5


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings(read, encoding):
    check(read(PLAIN.replace("value", "value (µg/l)"), encoding))


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",\n", ",NaN\n").replace(",", "   "),
        PLAIN.replace(",\n", "\n"),
        PLAIN.replace("\n", ",,\n"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", ";").replace(".", ",").replace("1250", "1.250").replace("3600", "3.600"),
        PLAIN.replace("1250.5", '"1,250.5"').replace("-2", "\u22122"),
        "Buoys: time x and value at each\n,,\n" + PLAIN.replace("\n3600,0", "\n\n,,,\n# a note\n3600,0"),
        "# " + PLAIN.replace("value\n", "value\ns,m,m,kg/m3\n").replace("7200", "t,x,y,value\n7200"),
        'Id,VALUE,Y [m],X [m],Time\n"b;\n1",.001,-2,1250.5,7200\n"a,",0.25,-2,1250.5,3600\n#3,n/a,4,0.125,3600\nd',
    ],
)
def test_layouts(read, text):
    check(read(text))


def test_a_column_of_sigma_and_other_dimensions(read):
    (found,) = read("t,x,y,z,value,sigma\n1,2,3,4,5,6\n1,2,3,9,,", sigma=None)
    assert (found.points.tolist(), found.sigma[0]) == ([[2, 3, 4], [2, 3, 9]], 6)
    assert read("x,t,value\n1,2,3")[0].points.tolist() == [[1]]


def dated(*times):
    return "time;x;value\n" + "".join(f"{time};0.5;1\n" for time in times)


@pytest.mark.parametrize(
    ("times", "start"),
    [
        (["2026-04-03T06:00:00", "2026-04-13 00:00"], "2026-04-03"),
        (["2026-04-03T06:00Z", "2026-04-13T02:00+02:00"], datetime(2026, 4, 3, tzinfo=UTC)),
        (["2026-04-03 06:00 UTC", "2026-04-13T00:00Z"], date(2026, 4, 3)),
        (["2026-04-03 07:00 GMT+1", "12 Apr 2026 19:00 -0500"], "2026-04-03T00:00Z"),
        (["03/04/2026 06:00", "13/04/2026"], np.datetime64("2026-04-03")),
        (["4/3/2026 6:00 AM", "4/13/2026"], datetime(2026, 4, 3, tzinfo=timezone(timedelta(hours=9)))),
        (["03.04.2026 06:00", "April 13, 2026"], "3 April 2026"),
        (["2026/04/03 06:00", "2026/04/13"], "2026-04-03"),
    ],
)
def test_dates(read, times, start):
    assert [each.t for each in read(dated(*times), start=start)] == [6 * 3600, 10 * 86400]


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("datetime,timezone", "2026-04-03 18:30,-05:00", "2026-04-04 05:30,+0530"),
        ("date,time,tz_cd", "2026-04-03,19:30,EDT", "2026-04-03,19:00,EST"),
        ("time,Time Zone", "2026-04-04 01:30,Europe/Paris", "2026-04-04 00:00,UTC"),
        ("time,utc_offset", "2026-04-04 05:00,5.5", "2026-04-03 22:00,-2"),
        ("time,zone", "2026-04-03 23:30,A", "2026-04-04 00:00,7"),
        ("time (GMT+1)", "2026-04-04 00:30", "2026-04-04 01:00"),
        ("date,time", "2026-04-03,23:30", "2026-04-03,24:00"),
        ("time", "2026-04-03T23:30Z", "2026-04-03T24:00:00Z"),
        ("time", "2026-04-03 18:30 EST-0500", "2026-04-04 01:00 BST+01:00"),
        ("time", "03.04.2026 23.30", "2026-04-04 00.00"),
        ("date,time", "20260403,2330", "20260404,0000"),
        ("date,time", "2026-04-03,2330", "2026-04-04,0"),
        ("date,time", "2026-04-03,233000", "2026-04-04,000000"),
        ("timestamp", "202604032330", "20260404"),
        ("datetime,T", "2026-04-03 23:30,11.5", "2026-04-04 00:00,12"),
        ("time,T (°C)", "2026-04-03 23:30,11.5", "2026-04-04 00:00,12"),
    ],
)
def test_times_as_loggers_write_them(read, heading, first, second):
    found = read(f"{heading},x,value\n{first},1,2\n{second},1,2\n", start="2026-04-03T00:00Z")
    assert [each.t for each in found] == [23.5 * 3600, 24 * 3600]


def test_a_row_of_units_may_hold_numbers_and_a_zone(read):
    (found,) = read("time,x,value\nUTC,10 m,CFU/100 mL\n2026-04-03 06:00,1,MM\n", start="2026-04-03T00:00+02:00")
    assert found.t == 8 * 3600 and np.isnan(found.values).all()


def test_the_models_time_may_stand_beside_its_date(read):
    found = read("date,t,x,value\n2026-04-03 00:00,0,1,2\n2026-04-03 06:00,0.25,1,2\n2026-04-05 00:00,2,1,2")
    assert [each.t for each in found] == [0, 0.25, 2]


def test_a_zone_that_keeps_one_offset_as_those_of_pytz_do_follows_summer_time(read):
    class Fixed(tzinfo):
        zone, localize = "Europe/Berlin", None

        def utcoffset(self, moment):
            return timedelta(hours=1)

    assert read(dated("2026-03-29 12:00"), start=datetime(2026, 3, 29, tzinfo=Fixed()))[0].t == 11 * 3600


def test_a_date_and_a_time_of_day_in_two_columns(read):
    assert read("Date,Time,x,value\n2026-04-04,6:30,1,2", start="2026-04-03")[0].t == 30.5 * 3600


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dated("2026-04-03", "03/04/2026"), "line 3.*'03/04/2026' is ambiguous"),
        (dated("13/04/2026", "04/14/2026", "05/04/2026"), "line 4.*ambiguous"),
        (dated("03/04/26"), "line 2.*four digits"),
        (dated("April 2026"), "line 2.*no whole date"),
        (dated("12:30"), "line 2.*no whole date"),
        (dated("2026-04-03 12:00 IST"), "line 2.*names the zone IST"),
        (dated("2026-04-03T12:00Z", "2026-04-03T13:00"), "line 3.*no time zone"),
        (dated("2026-04-03T12:00+02:00"), "line 2.*start has none"),
        (dated("2026-04-03", "2026-02-30"), "line 3.*neither a number nor a date"),
        (dated("2026-04-03", "7200"), "line 3"),
        (dated("2026-04-03 12.5"), "line 2.*fraction of an hour"),
        (dated("2026-04-03 12:00 EST+5"), "line 2.*name and offset disagree"),
        ("time;tz;x;value\n2026-04-03 12:00;CST;1;2", "line 2.*'CST' is no time zone, or may mean several"),
        ("date,x,value\n46115,1,2", "line 2.*'46115' is a number"),
        ("date,time,x,value\n2026-04-03 01:00,12,1,2\n2026-04-03 02:00,11,1,2", "line 2.*do not follow the dates"),
        ("t,x,value\n0,12m,3\n1,2,3", "line 2.*'12m' is no finite number"),
        ("date,time,x,value\n2026-04-03,6,1,2\n2026-04-04,6,1,3", "line 2.*several dates"),
        ("t;x;value\n1;2;3\n1;2;1,234", "line 3.*'1,234' is ambiguous"),
        ("t;x;value\n1;2;1.234", "line 2.*ambiguous"),
        ("t,x,value\n1,2,3\n1,2,0,5", "line 3 has 4 fields.*decimal commas"),
        ("t,x,value\n1,2,<0.01", "line 2.*log_likelihood"),
        ("t,x,value\n1,2,3\n#DIV/0!,2,3", "line 3.*no finite number"),
        ("t,x,value\n1,2,5%", "line 2.*no finite number"),
        ("t,x,value\n1,2,1e999", "line 2.*no finite number"),
        ("t,x,value\n1,,3", "line 2 has a value, but no x"),
        ('t,x,value,note\n1,2,3,"open\n2,2,3,b', "line 2.*quotation"),
        ("t,time,x,value\n1,1,1,1", "line 1: two columns give the time"),
        ("title\nt,lon,lat,value\n1,2,3,4", "line 2 has no column named x"),
        ("t,x,z,value\n1,2,3,4", "no y"),
        ("t,x,value\n", "no rows"),
        ("", "no header"),
        ("PK\3\4", "Save the table as CSV"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, text, message):
    with pytest.raises(ValueError, match=f"table.csv, .*{message}"):
        read(text, start="2026-04-01" if text.startswith("time;") else None)


def test_what_is_lacking_is_asked_for(read):
    with pytest.raises(ValueError, match="pass sigma="):
        read(PLAIN, sigma=None)
    with pytest.raises(ValueError, match="line 2 has a value, but no positive sigma"):
        read("t,x,value,sigma\n1,2,3,0", sigma=None)


def test_warnings(read):
    with pytest.warns(UserWarning, match="line 5 repeats"):
        read(PLAIN + "3600,1250.5,-2,0.25")
    with pytest.warns(UserWarning, match="start is not used"):
        read(PLAIN, start="2026-04-03")
    for heading, later, words in [("t", 11, "does not follow the dates"), ("T", 13, "a temperature, pass start=")]:
        with pytest.warns(UserWarning, match=words):
            assert read(f"date,{heading},x,value\n2026-04-03,12,1,2\n2026-04-04,{later},1,2")[0].t == min(12, later)


def test_the_size_limit(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read_observations(tmp_path / "huge.csv", sigma=1)


def test_a_data_frame_is_read_as_its_table_would_be():
    dates = pd.DatetimeIndex(["2026-03-01 07:00", "2026-03-01 07:00", "2026-03-01 08:30"], tz="Europe/Paris")
    frame = pd.DataFrame({"note": ["# a, b", "c\nd", None], "x": [1.125, 2, 3], "oil": [1e-7, 1234.567, np.nan]}, dates)
    first, second = read_observations(frame, sigma=0.1, columns={"value": "oil"})
    assert (first.t, second.t) == (np.datetime64("2026-03-01T06:00"), np.datetime64("2026-03-01T07:30"))
    assert first.points.tolist() == [[1.125], [2]] and first.values.tolist() == [1e-7, 1234.567]
    assert np.isnan(second.values).all()
    durations = pd.DataFrame({"t": pd.to_timedelta([90], "min"), "x": [0], "value": [1], "sigma": [2]})
    assert read_observations(durations)[0].t == 5400
    with pytest.raises(ValueError, match="In the DataFrame.* no column sigma"):
        read_observations(durations.drop(columns="sigma"))


def test_a_zone_for_times_that_are_numbers_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("time,x,value\n45720.25,1,0.5\n")
    with pytest.warns(UserWarning, match="zone is not used.*serial dates"):
        read_observations(tmp_path / "a.csv", sigma=0.1, zone="UTC")
