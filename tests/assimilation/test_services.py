"""read_observations, on made-up tables in the formats of services and loggers."""

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from sspfire import read_observations

PLACE, CRS = (-122.5, 37.8), "EPSG:32610"
NDBC = """#YY  MM DD hh mm WDIR WSPD  WTMP  TIDE
#yr  mo dy hr mn degT m/s   degC    ft
2024 07 04 18 30 230  3.0   12.5 99.00
2024 07 04 18 10  MM  3.0  999.0 99.00
2024 07 04 18 00 230  3.0   11.0 99.00
"""
ERDDAP = """station,time,latitude,longitude,sea_water_temperature
,UTC,degrees_north,degrees_east,degree_C
pier,2024-07-04T18:00:00Z,37.8,-122.5,11.0
pier,2024-07-04T18:30:00Z,37.8,-122.5,12.5
"""
COOPS = """Date Time, Water Level, Sigma, O or I (for verified), F, R, L, Quality
2024-07-04 18:00,11.000,0.003,0,0,0,0,v
2024-07-04 18:30,12.500,0.004,0,0,0,0,v
"""
USGS = (
    "# Data for the following 1 site(s), with date and time\n#\n"
    "agency_cd\tsite_no\tdatetime\ttz_cd\t1234_00010\t1234_00010_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
    "USGS\t01234567\t2024-07-04 13:00\tCDT\t11.0\tP\nUSGS\t01234567\t2024-07-04 13:15\tCDT\tEqp\tP\n"
    "USGS\t01234567\t2024-07-04 12:30\tCST\t12.5\tP\n"
)
PORTAL = """OrganizationIdentifier,ActivityStartDate,ActivityStartTime/Time,ActivityStartTime/TimeZoneCode,\
MonitoringLocationIdentifier,ActivityLocation/LatitudeMeasure,ActivityLocation/LongitudeMeasure,CharacteristicName,\
ResultMeasureValue,ResultMeasure/MeasureUnitCode
ORG,2024-07-04,11:00:00,PDT,ORG-1,37.8,-122.5,"Temperature, water",11,deg C
ORG,2024-07-04,10:30:00,PST,ORG-1,37.8,-122.5,"Temperature, water",12.5,deg C
"""
OPENAQ = """location_id,location_name,parameter,value,unit,datetimeUtc,datetimeLocal,timezone,latitude,longitude
7,"Pier, west",pm25,11,µg/m³,2024-07-04T18:00:00Z,2024-07-04T11:00:00-07:00,America/Los_Angeles,37.8,-122.5
7,"Pier, west",o3,0.04,ppm,2024-07-04T18:00:00Z,2024-07-04T11:00:00-07:00,America/Los_Angeles,37.8,-122.5
7,"Pier, west",pm25,12.5,µg/m³,2024-07-04T18:30:00Z,2024-07-04T11:30:00-07:00,America/Los_Angeles,37.8,-122.5
"""
HOBO = """"Plot Title: pier"
"#","Date Time, GMT-07:00","Temp, °C (LGR S/N: 1, SEN S/N: 1)","Coupler Attached (LGR S/N: 1)"
1,07/04/24 11:00:00 AM,11.000,Logged
2,07/04/24 11:30:00 AM,12.500
3,07/05/24 01:00:00 PM,,Logged
"""
MINIDOT = """7450-000001
OS REV: 2.51 Sensor Cal: 1600000000
Time (sec),  BV (Volts),  T (deg C),  DO (mg/l),  Q ()
1720116000, +3.48, +20.1, +11.000, +0.97
1720117800, +3.48, +20.2, +12.500, +0.97
"""
JOINED = """MiniDOT Logger Concatenated Data File
Sensor: 7450-000001

Unix Timestamp,     UTC_Date_&_Time, Pacific Standard Time, Temperature, Dissolved Oxygen, Dissolved Oxygen Saturation
      (Second),              (none),                (none),     (deg C),           (mg/l),                         (%)
    1720116000, 2024-07-04 18:00:00,   2024-07-04 11:00:00,   20.100000,        11.000000,                  101.000000
    1720117800, 2024-07-04 18:30:00,   2024-07-04 11:30:00,   20.200000,        12.500000,                  102.000000
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.txt").write_text(text, "utf-8")
        return read_observations(tmp_path / "table.txt", **{"sigma": 0.5, "crs": CRS} | options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (NDBC, {"columns": {"time": ["#YY", "MM", "DD", "hh", "mm"], "value": "WTMP"}, "at": PLACE, "missing": [999]}),
        (NDBC, {"columns": {"value": "WTMP"}, "at": PLACE, "missing": 999}),
        (ERDDAP, {}),
        (COOPS, {"at": PLACE, "zone": "UTC"}),
        (USGS, {"at": {1234567: PLACE}, "zone": "America/Chicago", "missing": ["Eqp"]}),
        (PORTAL, {"zone": "-08:00"}),
        (OPENAQ, {"where": {"parameter": "pm25"}}),
        (HOBO, {"columns": {"value": "Temp"}, "at": PLACE}),
        (MINIDOT, {"columns": {"value": "DO (mg/l)"}, "at": PLACE}),
        (JOINED, {"columns": {"value": "Dissolved Oxygen"}, "at": PLACE}),
    ],
    ids=["NDBC", "NDBC guessed", "ERDDAP", "CO-OPS", "USGS", "Portal", "OpenAQ", "HOBO", "miniDOT", "miniDOT joined"],
)
def test_a_table_is_read_as_it_came(read, text, options):
    found = [each for each in read(text, **options) if np.isfinite(each.values).all()]
    assert [str(each.t)[:19] for each in found] == ["2024-07-04T18:00:00", "2024-07-04T18:30:00"]
    assert [each.values.item() for each in found] == [11, 12.5]
    assert_allclose(found[0].points[0], pyproj.Transformer.from_crs(4326, CRS, always_xy=True).transform(*PLACE))
    assert read(text, **options, start="2024-07-04 17:00")[0].t == 3600


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (NDBC, {}, r"no column named value or x. Its headings are 'YY', .* columns={\"value\": \"WDIR\"}, at=\(lon"),
        (NDBC, {"columns": {"value": "WVHT"}, "at": PLACE}, "no single column 'WVHT'"),
        (JOINED, {"at": PLACE}, 'columns={"value": "Temperature"}'),
        (ERDDAP, {"crs": None}, r"no column named x.* crs=flow.crs\)"),
        (USGS, {"at": PLACE, "missing": "Eqp"}, "'CDT' is no time zone, or may mean several. .* pass zone="),
        (USGS, {"at": PLACE, "zone": "America/Chicago"}, "'Eqp' is no finite number.* list it in missing="),
        (USGS, {"at": {"7": PLACE}}, "at names none of the stations, which are '01234567'"),
        (OPENAQ, {}, """several kinds: 'pm25', 'o3'. Choose one, as in where={"parameter": "pm25"}"""),
        (ERDDAP.replace("pier,2024-07-04T18:30", "dock,2024-07-04T18:30"), {"at": PLACE}, "several stations"),
        (COOPS, {"at": PLACE[::-1], "zone": 0}, "no longitudes and latitudes, in that order"),
        (COOPS, {"at": PLACE, "zone": "CST"}, "zone must be a name"),
        (COOPS, {"columns": {"height": "Water Level"}}, "A key of columns must be one of"),
    ],
)
def test_the_cure_is_named(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_no_guess_is_silent(read):
    with pytest.warns(UserWarning, match=r"the value -9999, first in line 3, is taken as missing"):
        assert np.isnan(read("t,x,value\n1,2,3\n2,2,-9999", crs=None)[1].values)
    with pytest.warns(UserWarning, match=r"the value -999, first in line 3, is taken as a reading"):
        assert read("t,x,value\n1,2,-1003\n2,2,-999", crs=None)[1].values == -999
    with pytest.warns(UserWarning, match="the value 999, first in line 4, is taken as missing"):
        assert np.isnan(read(NDBC, columns={"value": "WTMP"}, at=PLACE)[1].values)
    with pytest.warns(UserWarning, match="name no time zone, and are taken as UTC"):
        read(COOPS, at=PLACE)
    with pytest.warns(UserWarning, match="stay dates, in UTC .* start="):
        assert read("time,x,value\n2024-07-04 18:00,2,3", crs=None)[0].t == np.datetime64("2024-07-04 18:00")
    with pytest.warns(UserWarning, match="is read as month, day and year"):
        read(HOBO.replace("07/05", "07/04"), columns={"value": "Temp"}, at=PLACE)
    with pytest.warns(UserWarning, match="1 values have no whole time, the first in line 3"):
        assert len(read(PORTAL.replace("10:30:00,PST", ","))) == 1
