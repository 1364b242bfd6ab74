"""Wheel odometry as a table, in the spellings of real tools."""

import numpy as np
import pytest
from support.bags import Read

from loopline_shared.errors import InputError
from loopline_shared.messages import Scan, Wheels

START, SECOND = 1_700_000_000, 10**9
ZEROS = ",0.0" * 36
ROSTOPIC = ",".join(
    [
        "%time,field.header.seq,field.header.stamp,field.header.frame_id,field.child_frame_id",
        *(f"field.pose.pose.position.{axis}" for axis in "xyz"),
        *(f"field.pose.pose.orientation.{axis}" for axis in "xyzw"),
        *(f"field.pose.covariance{at}" for at in range(36)),
        *(f"field.twist.twist.{part}.{axis}" for part in ("linear", "angular") for axis in "xyz"),
        *(f"field.twist.covariance{at}" for at in range(36)),
    ]
)
NORTH = "odom,base_link,7.0,{way},0.0,0.0,0.0,0.70710678,0.70710678" + ZEROS


def write(file, header, row, start=START):
    """In `row`, {t} is the Unix time, {s} and {ns} its parts, and {way} the metres at 2 m/s."""
    rows = (
        row.format(t=f"{start + n / 10:.1f}", s=start + n // 10, ns=f"{n % 10 * 10**8:09}", way=n / 5)
        for n in range(40)
    )
    file.write_text("\n".join([header, *rows]).strip() + "\n")
    return str(file)


@pytest.fixture
def scans(tmp_path):
    for index in range(4):
        np.array([[5, 0, 1, 0.5], [0, 5, 1, 0.5]], "<f4").tofile(tmp_path / f"{index}.bin")
    (tmp_path / "times.txt").write_text("".join(f"{START + index}\n" for index in range(4)))
    return tmp_path


def wheels_of(found):
    return [message for message in found.messages if isinstance(message, Wheels)]


@pytest.mark.parametrize(
    ("header", "row", "velocity"),
    [
        ("time,speed", "{t},2.0", (2, 0)),
        ("", "{t},-2.0", (-2, 0)),
        ("Time (s);Vehicle Speed (km/h)", "{t};7.2", (2, 0)),
        ("timestamp,wheel_speed_mph,steering", "{t},4.47387,0.1", (2, 0)),
        ("t,x,y,theta,vx,vy,wz", "{t},0,0,0,2.0,0.5,0.1", (2, 0.5)),
        ("time,left_speed,right_speed", "{t},1.5,2.5", (2, 0)),
        ("time,x,y,yaw (deg)", "{t},{way},0,90", (0, -2)),
        ("__time,/odom/twist/twist/linear/x,/odom/twist/twist/angular/x", "{t},2.0,0.3", (2, 0)),
        (ROSTOPIC, "{s}999999999,1,{s}{ns}," + NORTH + ",1.5,0.5,0.0,0.0,0.0,0.1" + ZEROS, (1.5, 0.5)),
        (ROSTOPIC, "{s}999999999,1,{s}{ns}," + NORTH + ",0.0" * 6 + ZEROS, (2, 0)),
        ("", "{s},{ns}," + NORTH + ",1.5,0.0,0.0,0.0,0.0,0.1" + ZEROS, (1.5, 0)),
    ],
    ids=range(11),
)
def test_spellings(scans, header, row, velocity):
    write(scans / "wheels.csv", header, row)
    wheels = wheels_of(Read(scans))
    assert len(wheels) > 25
    assert wheels[0].stamp - START * SECOND in (0, SECOND // 20)  # the velocity between two poses lies halfway
    assert np.array([(each.speed, each.lateral_speed) for each in wheels]) - velocity == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("time,left_ticks,right_ticks", "no column for the speed or the pose"),
        ("time,speed (rpm),gear", "unit of `speed \\(rpm\\)` is not known"),
        ("time,speed,velocity", "ambiguous"),
    ],
)
def test_a_table_without_one_speed_is_refused(scans, header, cause):
    write(scans / "wheels.csv", header, "{t},2,3")
    with pytest.raises(InputError, match=cause):
        Read(scans)
    assert not wheels_of(Read(scans, use_wheels=False))


def test_readings_come_in_time_order_and_empty_ones_are_counted(scans):
    write(scans / "wheels.csv", "time,speed", "{t},2.0")
    (scans / "wheels.csv").write_text((scans / "wheels.csv").read_text().replace("0.5,2.0", "0.5,"))
    found = Read(scans)
    second_scan = [at for at, each in enumerate(found.messages) if isinstance(each, Scan)][1]
    assert found.messages[second_scan - 1].stamp == found.messages[second_scan].stamp - SECOND // 10
    assert "skipped wheel readings that are not finite: 1" in found.warnings


def test_a_table_on_its_own_clock_is_lined_up_and_one_of_another_day_is_named(scans):
    found = Read(scans, wheel_csv=write(scans / "can.csv", "time,speed", "{t},2.0", start=50))
    assert wheels_of(found)[0].stamp == START * SECOND
    assert "can.csv is on its own clock" in found.warnings
    found = Read(scans, wheel_csv=write(scans / "can.csv", "time,speed", "{t},2.0", start=START - 86_400))
    assert not wheels_of(found)
    assert "miss the scans'" in found.warnings


def test_a_table_is_added_to_a_bag_whose_sensors_have_their_own_clocks(data, tmp_path):
    bag = data / "bags/ouster_ros1_profile.mcap"
    stamps = [scan.stamp for scan in Read(bag).scans]
    file = write(tmp_path / "can.csv", "time,speed", "{t},2.0", start=stamps[0] // SECOND - 1)
    wheels = wheels_of(Read(bag, wheel_csv=file))
    assert wheels[0].stamp == (stamps[0] // SECOND - 1) * SECOND
    assert wheels[-1].stamp > stamps[-1]
