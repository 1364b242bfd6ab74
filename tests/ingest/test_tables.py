"""IMU and GNSS tables in the spellings of real tools."""

# ruff: noqa: E501

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.bags import Read

from loopline_shared.errors import InputError
from loopline_shared.geometry.se3 import GRAVITY

START, SECOND = 1_700_000_000, 10**9  # 2023-11-14 22:13:20 UTC, and second 252818 of GPS week 2288
PLACE, FORCE, RATE = (47.37, 8.54, 430), (0.1, 0.2, 9.8), (0.01, 0.02, 0.03)
SI = "0.1,0.2,9.8,0.01,0.02,0.03"


def read(folder, name, text, start=START, **settings):
    for index in range(9):
        np.array([[5, 0, 1, 0.5], [0, 5, 1, 0.5]], "<f4").tofile(folder / f"{index}.bin")
    (folder / "times.txt").write_text("".join(f"{start + index}\n" for index in range(9)))
    (folder / name).write_text(text)
    return Read(folder, imu_from_lidar=[0, 0, 0, 0, 0, 0, 1], **settings)


def table(header, row, count=4):
    """In `row`, {n} is the row's number and {t} its Unix time."""
    return "\n".join([header, *(row.format(n=n, t=START + n) for n in range(count))]) + "\n"


def place_of(fix):
    return fix.latitude, fix.longitude, fix.altitude if fix.has_altitude else None


def assert_samples(found, start=START):
    stamps = np.concatenate([imu.stamps for imu in found.imus])
    assert stamps[0] == start * SECOND
    assert set(np.diff(stamps)) == {SECOND // 100}
    assert [*found.imus[0].acceleration[0], *found.imus[0].angular_velocity[0]] == pytest.approx(FORCE + RATE, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "place", "sigma", "count", "dropped"),
    [
        ("hemi", (-33.86, -70.65, 430), (3, 3, 6), 8, 0),
        ("latency", PLACE, (3, 3, 6), 8, 0),
        ("latstd", PLACE, (0.02, 0.02, 0.04), 8, 0),
        ("ft", (47.37, 8.54, 429.768), (3, 3, 6), 8, 0),
        ("status", PLACE, (0.02, 0.02, 0.04), 2, 2),
        ("rtk", PLACE, (0.01, 0.01, 0.02), 8, 0),
        ("dropout", PLACE, (3, 3, 6), 7, 1),
        ("noalt", (47.37, 8.54, None), (3, 3, 1000), 8, 0),
    ],
)
def test_the_shared_gnss_tables(data, tmp_path, name, place, sigma, count, dropped):
    found = read(tmp_path, "gnss.csv", (data / f"tables/gnss_{name}.csv").read_text())
    assert [place_of(fix) for fix in found.fixes] == [pytest.approx(place)] * count
    assert found.fixes[0].sigma == pytest.approx(sigma)
    assert f"without a fix: {dropped} " in found.warnings if dropped else not found.warnings


@pytest.mark.parametrize("name", ["rostopic", "secnsec", "px4", "xsens"])
def test_the_shared_imu_tables(data, tmp_path, name):
    found = read(tmp_path, "imu.csv", (data / f"tables/imu_{name}.csv").read_text())
    assert_samples(found)
    assert "lined up with the first scan" in found.warnings if name == "xsens" else not found.warnings


RTKLIB = "% program : RTKPOST\n% ref pos : 47.1 8.2 400.0\n%  GPST  latitude(deg) longitude(deg)  height(m)  Q  ns  sdn(m)  sde(m)  sdu(m)"
GNSS_TABLES = {
    "rtklib": (RTKLIB, "2023/11/14 22:13:{s}.000  47.37  8.54  430.0  1  12  0.2  0.1  0.3", (0.1, 0.2, 0.3)),
    "rtklib weeks": (RTKLIB, "2288 2528{w}.000  47.37  8.54  430.0  1  12  0.2  0.1  0.3", (0.1, 0.2, 0.3)),
    "u-blox": ("iTOW,fixType,numSV,lon,lat,height,hMSL,hAcc,vAcc", "2528{w}000,3,9,85400000,473700000,430000,382000,14,20", (0.014, 0.014, 0.02)),
    "u-blox in degrees": ("iTOW,lon,lat,height,hMSL,hAcc,vAcc", "2528{w}000,8.54,47.37,430000,382000,14,20", (0.014, 0.014, 0.02)),
    "px4": ("timestamp,time_utc_usec,lat,lon,alt,alt_ellipsoid,s_variance_m_s,eph,epv,fix_type", "9{n}000000,{t}000000,473700000,85400000,430000,478000,0.3,0.5,0.8,3", (0.5, 0.5, 0.8)),
    "new px4": ("timestamp,latitude_deg,longitude_deg,altitude_msl_m", "{t}000000,47.37,8.54,430", None),
    "ardupilot": ("TimeUS,I,Status,GMS,GWk,NSats,HDop,Lat,Lng,Alt", "9{n}000000,0,3,2528{w}000,2288,9,0.8,47.37,8.54,430.0\n9{n}000100,1,3,2528{w}000,2288,9,0.8,47.4,8.5,400.0", None),
    "ros2 echo": ("", "{t},0,gps,0,1,47.37,8.54,430.0,0.01,0,0,0,0.04,0,0,0,0.09,2", (0.1, 0.2, 0.3)),
    "plotjuggler": ("__time,/fix/header/stamp,/fix/altitude,/fix/latitude,/fix/longitude,/fix/position_covariance[0]", "{t}.2,{t},430,47.37,8.54,0.01", (0.1, 0.1, 0.2)),
    "sensor logger": ("time,seconds_elapsed,bearingAccuracy,speedAccuracy,verticalAccuracy,horizontalAccuracy,altitude,longitude,latitude", "{t}000000000,{n},45,2,5,4,430,8.54,47.37", (4, 4, 5)),
    "sensorlog": ("loggingTime(txt),locationLatitude(WGS84),locationLongitude(WGS84),locationAltitude(m)", "2023-11-14T23:13:2{n}.000+01:00,47.37,8.54,430", None),
    "nmea": ("utc,lat,lat_dir,lon,lon_dir,gps_qual,altitude,geo_sep", "22132{n}.00,4722.2000,N,00832.4000,E,1,430.0,48.0", None),
    "date and time": ("date,time,lat,lon,height", "2023-11-14,22:13:2{n},47.37,8.54,430", None),
    "sexagesimal": ("time;lat;lon;alt", "{t};47°22'12\"N;8°32'24\"E;430", None),
    "radians": ("time,lat_rad,lon_rad,alt_cm", f"{{t}},{math.radians(47.37)},{math.radians(8.54)},43000", None),
    "row of units": ("time,lat,lon,alt\ns,degE7,degE7,mm", "{t},473700000,85400000,430000", None),
    "column of units": ("time,lat,lon,alt,alt_unit,std_x,std_y", "{t},47.37,8.54,1410.7612,ft,1,2", (1, 2, 4)),
    "gps seconds": ("gps_time,lat,lon,alt", "13840352{w},47.37,8.54,430", None),
    "spaces": ("time lat lon alt (km)", "{t} 47.37 8.54 0.43", None),
    "pandas": (",time,home_lat,rover_lat,rover_lon,alt_std,alt,note", "{n},{t},40,47.37,8.54,0.5,430,", (3, 3, 0.5)),
}  # fmt: skip


@pytest.mark.parametrize("tool", GNSS_TABLES)
def test_gnss_tables_of_other_tools(tmp_path, tool):
    header, row, sigma = GNSS_TABLES[tool]
    rows = [row.format(n=n, t=START + n, s=38 + n, w=18 + n) for n in range(4)]
    found = read(tmp_path, "gnss.csv", "\n".join([header, *rows]))
    assert [fix.stamp for fix in found.fixes] == [(START + n) * SECOND for n in range(4)]
    assert place_of(found.fixes[0]) == pytest.approx(PLACE)
    assert found.fixes[0].sigma == pytest.approx(sigma or (3, 3, 6))
    assert not found.warnings


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,lat,lon", "{t},33.86S,70.65 W"),
        ("time,lat,lon", "{t},S33.86,W70.65"),
        ("time,lat,lon,N/S,E/W", "{t},33.86,70.65,south,west"),
        ("time,lat,ns,lon,ew", "{t},-33.86,S,-70.65,W"),
        ("time,lat,ns,lon,ew", "{t},3351.600,S,07039.000,W"),
        ("time,lat (°S),lon (°W)", "{t},33.86,70.65"),
    ],
)
def test_south_and_west(tmp_path, header, row):
    assert place_of(read(tmp_path, "gnss.csv", table(header, row)).fixes[0]) == pytest.approx((-33.86, -70.65, None))


@pytest.mark.parametrize(
    ("row", "words"),
    [("0.826763,0.149051", "radians"), ("4722.2,832.4", "ddmm"), ("473700000,85400000", "could be millimetres")],
)
def test_a_unit_that_is_guessed_is_warned_of(tmp_path, row, words):
    found = read(tmp_path, "gnss.csv", table("time,lat,lon,alt", f"{{t}},{row},430"))
    assert place_of(found.fixes[0]) == pytest.approx(PLACE, abs=1e-4)
    assert words in found.warnings


@pytest.mark.parametrize(
    ("name", "header", "row", "words"),
    [
        ("gnss", "time,lat,latitude,lon", "{t},47,48,8", "ambiguous: `lat` .* and `latitude`"),
        ("gnss", "time,timestamp,lat,lon", "{t},{t}.5,47,8", "ambiguous: `time` .* and `timestamp`"),
        ("gnss", "time,latency,lon", "{t},0.05,8", "no column for the latitude.*latency"),
        ("gnss", "time,lat,lon,alt (fathoms)", "{t},47,8,9", "unit of `alt .fathoms.` is not known"),
        ("gnss", "time,lat,lon,alt", "{t},47,8,430000", "`alt` is about 430000"),
        ("gnss", "time,lat,ns,lon", "{t},-47,N,8", "line 2.*against its hemisphere"),
        ("gnss", "time,lat,lon", "{t},151.2,-33.9", "line 2.*not a latitude"),
        ("gnss", "GPS time lat lon alt", "{t} 47 8 43", "5 names for 4 columns"),
        ("gnss", "time,lat,lon,status", "{t},47,8,(1)", "line 2.*not a status"),
        ("imu", "t,ax,ay,az,gx,gy,gz", "{t},0,0,9.8,0,0,", "`gz` is empty"),
        ("gnss", "time,lat_deg,lat_min,lon_deg,lon_min", "{t},47,22.2,8,32.4", "`lat_min` holds a part"),
        ("gnss", "time,lat,lon,hemisphere", "{t},33.8,70.6,SW", "`hemisphere` holds a part"),
        ("gnss", "index,lat,lon", "{n},47,8", "no column for the time"),
        ("imu", "t,ax,ay,az,gx,gy,gz,acc_x", "{t}," + SI + ",3", "ambiguous: `ax` .* and `acc_x`"),
        ("imu", "t,FreeAcc_X,FreeAcc_Y,FreeAcc_Z,gx,gy,gz", "{t}," + SI, "no column for the acceleration"),
        ("imu", "t,ax (LSB),ay,az,gx,gy,gz", "{t}," + SI, "unit of `ax .LSB.`"),
    ],
)
def test_an_unclear_table_is_refused_by_name(tmp_path, name, header, row, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, f"{name}.csv", table(header, row))


def test_a_damaged_first_row_is_not_taken_for_units(tmp_path):
    text = table("time,lat,ns,lon,ew,alt", "{t},33.86,S,70.65,W,430").replace("33.86", "#DIV/0!", 1)
    with pytest.raises(InputError, match="line 2: '#DIV/0!' in column 2"):
        read(tmp_path, "gnss.csv", text)


def test_seconds_and_nanoseconds_that_were_saved_as_floats(tmp_path):
    found = read(tmp_path, "imu.csv", table("sec,nanosec,ax,ay,az,gx,gy,gz", f"{START}.0,{{n}}0000000.0,{SI}"))
    assert np.concatenate([imu.stamps for imu in found.imus]).tolist() == [START * SECOND + n * 10**7 for n in range(4)]


def test_a_sigma_in_an_unknown_unit_is_left_out(tmp_path):
    found = read(tmp_path, "gnss.csv", table("time,lat,lon,alt,lat_std (deg)", "{t},47,8,430,1e-7"))
    assert found.fixes[0].sigma.tolist() == [3, 3, 6]
    assert "lat_std (deg)" in found.warnings


def test_every_row_without_a_fix_is_counted(tmp_path):
    rows = ["0,,,,", "1,47.37,8.54,430,3", "2,0,0,0,3", "3,47.37,8.54,430,1", "4,47.37,8.54,9,2", "5,47.37,8.54,,3"]
    lines = [f"170000000{row}" for row in rows]
    found = read(
        tmp_path, "gnss.csv", "\n".join(["t,lat,lon,alt,fix_type", *lines[:3], ",,,,", ",47,8,9,3", *lines[3:]])
    )
    assert [place_of(fix) for fix in found.fixes] == [PLACE, (47.37, 8.54, None), (47.37, 8.54, None)]
    assert "without a fix: 5 " in found.warnings


def test_doctor_is_told_the_columns_and_units(tmp_path):
    found = read(tmp_path, "gnss.csv", table("time,latency,lat,lon,alt (ft)", "{t},1,47.37,8.54,1410"))
    assert found.notes.choices["GNSS columns"].finding == (
        "time `time` in s; position `lat` in degrees, `lon` in degrees; altitude `alt (ft)` in ft; sigma none; "
        "status none"
    )


def scaled(force, rate):
    return ",".join(str(value) for value in [*np.divide(FORCE, force), *np.divide(RATE, rate)])


def axes(*patterns):
    return ",".join(pattern.format(axis) for pattern in patterns for axis in "xyz")


DEGREE, UNIX = math.radians(1), "1700000000.0{n}"
IMU_TABLES = {
    "x-io": ("Time (s)," + axes("Accelerometer {} (g)", "Gyroscope {} (deg/s)"), f"{UNIX},{scaled(GRAVITY, DEGREE)}"),
    "suffixes": ("time_ms," + axes("a{}_mg", "g{}_dps"), "17000000000{n}0," + scaled(GRAVITY / 1000, DEGREE)),
    "witmotion": ("time," + axes("Acc{}(g)", "As{}(°/s)", "Angle{}(°)"), f"{UNIX},{scaled(GRAVITY, DEGREE)},1,2,3"),
    "mavlink": ("time_usec," + axes("{}acc", "{}gyro"), "17000000000{n}0000," + SI),
    "biases first": ("t," + axes("acc_bias_{}", "acc_{}", "gyro_{}"), f"{UNIX},1,2,3,{SI}"),
    "long names": ("t,dt," + axes("xsens_accel_body_{}", "xsens_gyro_body_{}"), f"{UNIX},0.01,{SI}"),
    "euroc": ("#timestamp [ns]," + axes("a_RS_S_{} [m s^-2]", "w_RS_S_{} [rad s^-1]"), "17000000000{n}0000000," + SI),
    "ros 1": ("Time,header.stamp.secs,header.stamp.nsecs," + axes("linear_acceleration.{}", "angular_velocity.{}"), "1700000000.5{n},1700000000,{n}0000000," + SI),
    "ros2 echo": ("", "1700000000,{n}0000000,imu," + "0," * 13 + "0.01,0.02,0.03," + "0," * 9 + "0.1,0.2,9.8" + ",0" * 9),
    "microseconds": ("usec,sec," + axes("a{}", "w{}"), "{n}0000,1700000000," + SI),
    "px4 since boot": ("timestamp," + axes("a{}", "g{}"), "912{n}0000," + SI),
    "ardupilot": ("TimeUS,I," + axes("Acc{}", "Gyr{}"), "912{n}0000,0," + SI + "\n912{n}0000,1,1,1,9,1,1,1"),
    "xsens": ("// Device: MTi\nPacketCounter\tSampleTimeFine\tYear\t" + axes("FreeAcc_{}", "Acc_{}", "Gyr_{}").replace(",", "\t"), ("{n},5000{n}00,,0,0,0," + SI).replace(",", "\t")),
    "xsens dot": ("PacketCounter,SampleTimeFine," + axes("Acc_{}", "Gyr_{}"), "{n},50{n}0000," + SI),
}  # fmt: skip


@pytest.mark.parametrize("tool", IMU_TABLES)
def test_imu_tables_of_other_tools(tmp_path, tool):
    found = read(tmp_path, "imu.csv", table(*IMU_TABLES[tool]))
    assert_samples(found)
    assert ("own clock" in found.warnings) == tool.startswith(("px4", "ardupilot", "xsens"))


def test_a_wrapping_counter_runs_on(tmp_path):
    rows = [f"{(2**32 - 150 + 100 * n) % 2**32},{SI}" for n in range(4)]
    assert_samples(read(tmp_path, "imu.csv", "\n".join(["SampleTimeFine," + axes("a{}", "g{}"), *rows])))


def test_settings_overrule_a_header_and_the_lining_up(tmp_path):
    text = table("t," + axes("a{} (g)", "g{} (deg/s)"), "50.0{n}," + scaled(GRAVITY, DEGREE))
    settings = {"acceleration_unit": "g", "angular_velocity_unit": "deg/s", "imu_clock_offset": START - 49}
    found = read(tmp_path, "imu.csv", text, **settings)
    assert_samples(found, START + 1)
    assert not found.warnings


def test_an_imu_table_of_another_day_is_not_lined_up(tmp_path):
    found = read(tmp_path, "imu.csv", table("t," + axes("a{}", "g{}"), "1600000000.0{n}," + SI))
    assert "miss the scans'" in found.warnings


@given(
    st.floats(2, 89), st.floats(4, 179), st.sampled_from("NS"), st.sampled_from("EW"),
    st.sampled_from(["signed", "suffix", "degE7", "rad", "ddmm.mmm"]), st.sampled_from(",;\t"), st.permutations(range(6)),
)  # fmt: skip
def test_any_place_survives_any_notation_and_order(tmp_path_factory, north, east, ns, ew, notation, delimiter, order):
    def written(size, side):
        sign, minutes = -1 if side in "SW" else 1, round(size * 60, 6)
        return {
            "signed": f"{sign * size:.8f}",
            "suffix": f"{size:.8f}{side}",
            "degE7": f"{sign * size * 1e7:.0f}",
            "rad": f"{math.radians(sign * size):.10f}",
            "ddmm.mmm": f"{minutes // 60:.0f}{minutes % 60:09.6f}{side}",
        }[notation]

    unit = "" if notation in ("signed", "suffix") else f" ({notation})"
    names = ["time", "latency", f"Lat{unit}", f"Lon{unit}", "alt_ft", "lat_std"]
    cells = ["{t}", "0.5", written(north, ns), written(east, ew), "1000", "0.25"]
    text = table(*(delimiter.join(row[at] for at in order) for row in (names, cells)))
    fix = read(tmp_path_factory.mktemp("table"), "gps.csv", text.replace(".", ",") if delimiter == ";" else text).fixes[
        0
    ]
    expected = north * (-1) ** (ns == "S"), east * (-1) ** (ew == "W"), 304.8
    assert place_of(fix) == pytest.approx(expected, abs=1e-6)


@given(
    st.sampled_from(sorted(GNSS_TABLES)),
    st.lists(st.tuples(st.integers(0, 400), st.text(',;.:\n"\t eS-9(', max_size=3)), max_size=4),
)
def test_a_damaged_gnss_table_gives_fixes_or_a_clear_error(tmp_path_factory, tool, edits):
    header, row, _ = GNSS_TABLES[tool]
    text = "\n".join([header, *(row.format(n=n, t=START + n, s=38 + n, w=18 + n) for n in range(3))])
    for at, piece in edits:
        text = text[: at % len(text)] + piece + text[at % len(text) + 1 :]
    with contextlib.suppress(InputError):
        assert all(abs(fix.latitude) <= 90 for fix in read(tmp_path_factory.mktemp("table"), "gps.csv", text).fixes)
