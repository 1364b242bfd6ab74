import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation
from support import scenes
from support.hosts import Network, can_make_hosts
from support.processes import loopline, wait_for

from loopline.commands.keys import make_robot_keys, make_server_keys
from loopline.launch.embedded_store import store_command
from loopline.simulator.bag import write_drive
from loopline_ingest.folders.files import read_times
from loopline_shared.store.redis import Store, StoreUnavailable

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=80, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

collect_ignore = ["platforms"]  # `make test-image` and `make test-arm` name its files

# The folders and files that `make test-quick` leaves out: they start the services, or track or search whole drives.
SLOW = (
    "system",
    "upkeep",
    "graph/test_scale.py",
    "localization/test_finding.py",
    "localization/test_localizer.py",
    "loops/test_drift.py",
    "loops/test_detector.py",
    "loops/test_variants.py",
    "maps/test_cleaning.py",
    "odometry/test_faults.py",
    "odometry/test_front_ends.py",
    "odometry/test_imu_models.py",
    "odometry/test_starts.py",
    "odometry/test_tracking.py",
    "odometry/test_variants.py",
)

# The tests that only `make test-long` runs, so that CI stays under 20 minutes. Of one with cases, CI runs the first.
LONG = (
    "test_a_georeferenced_map_has_a_crs_and_lies_on_its_road",
    "test_a_partition_stalls_nothing_and_loses_nothing",
    "test_a_real_capture_replayed_as_a_sensor",
    "test_a_robot_that_drives_through_two_restores_loses_nothing",
    "test_a_server_waits_for_its_bucket_and_follows_what_is_done_to_its_map",
    "test_a_wrong_or_missing_rotation_is_found_and_printed",
    "test_an_imu_fault_is_survived_and_reported",
    "test_any_start_is_tracked_and_comes_out_level",
    "test_each_preset_maps_the_lap_through_the_services",
    "test_each_real_recording_maps_with_no_flags",
    "test_each_variant_closes_the_lap",
    "test_each_variant_tracks_a_corner",
    "test_every_recogniser_finds_the_way_back_five_metres_aside",
    "test_nothing_compiles_after_loopline_compile",
    "test_real_kitti_with_its_imu_mounted_any_way",
    "test_real_kitti_without_its_times",
    "test_real_nclt_in_two_parts_becomes_one_map",
    "test_refinement_makes_one_wall_of_two",
    "test_replicas_and_restarts_change_nothing_across_editions",
    "test_restarted_odometry_begins_a_new_run",
    "test_the_compose_file_for_one_host",
    "test_the_compose_files_for_a_server_a_robot_and_detectors",
    "test_the_real_kitti_drive_twice_at_once",
    "test_traffic_goes_and_the_street_stays",
)


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(items):
    slow_paths = [Path(__file__).parent / name for name in SLOW]
    for path in slow_paths:
        if not path.exists():
            raise pytest.UsageError(f"SLOW in tests/conftest.py names {path}, which does not exist")
    begun = set()
    for item in items:
        if item.originalname in LONG and (item.originalname in begun or not hasattr(item, "callspec")):
            item.add_marker(pytest.mark.long)
        begun.add(item.originalname)
        if any(item.path.is_relative_to(path) for path in slow_paths):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("LOOPLINE_TEST_DATA", Path(__file__).parents[2] / "shared/data")).resolve()
    if not folder.is_dir():
        pytest.skip(f"no real recordings in {folder}; set LOOPLINE_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def kitti(data):
    return data / "kitti/2011_09_26/2011_09_26_drive_0013_sync"


@pytest.fixture
def redis_url(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (tmp_path / "redis").mkdir()
    command, url = store_command(tmp_path / "redis", tmp_path / "redis", port)

    def answers():
        try:
            return Store(url).redis.ping()
        except StoreUnavailable:
            return False

    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        wait_for(answers)
        yield url
        server.kill()


@pytest.fixture(scope="session")
def lap_bag(tmp_path_factory):
    return write_drive(scenes.lap(), tmp_path_factory.mktemp("lap"))


@pytest.fixture(scope="session")
def lap_result(lap_bag, tmp_path_factory):
    """Tests must not change it."""
    folder = tmp_path_factory.mktemp("results") / "lap résultat"
    done = loopline("run", lap_bag, "-o", folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="session")
def kitti_truth(kitti):
    """The LiDAR's position at any time, from the INS's velocity and heading, which Loopline never reads."""
    rows = np.array([np.loadtxt(path) for path in sorted(kitti.glob("oxts/data/*.txt"))])
    times = np.array(read_times(kitti / "oxts/timestamps.txt", len(rows))) / 1e9
    velocity = rows[:, [7, 6, 10]]
    steps = (velocity[1:] + velocity[:-1]) / 2 * np.diff(times)[:, None]
    places = np.vstack([[0, 0, 0], steps.cumsum(axis=0)]) + Rotation.from_euler("xyz", rows[:, 3:6]).apply(
        [0.81, -0.31, 0.8]
    )
    return make_interp_spline(times, places, k=1)


@pytest.fixture
def network():
    if not can_make_hosts():
        pytest.skip("test hosts need root, iproute2 and nftables")
    with Network() as made:
        yield made


@pytest.fixture
def keys(tmp_path):
    make_server_keys(tmp_path / "keys")
    make_robot_keys(tmp_path / "keys", "robot")
    return tmp_path / "keys"
