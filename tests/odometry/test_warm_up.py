"""A kernel that the warm-up misses is compiled in the middle of a drive, which holds a live robot's poses up."""

import gc
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from numba.core.dispatcher import Dispatcher
from support import scenes

from loopline_odometry.session import Session
from loopline_odometry.warm_up import warm_up
from loopline_shared.config.settings import Settings
from loopline_shared.messages import Rig, Scan


def loaded_kernels():
    kernels = [each for each in gc.get_objects() if type(each) is not type and isinstance(each, Dispatcher)]
    return {f"{each.__module__}.{each.__name__}{signature}" for each in kernels for signature in each.signatures}


def loaded_while_driving():
    drives = [scenes.street(speed=speed, beams=8, columns=400, azimuth_errors=(0.005,)) for speed in (3.0, 10.0)]
    inputs = [list(drive.messages(4.0)) for drive in drives]
    warm_up()
    before = loaded_kernels()
    for messages in (*inputs, [each for each in inputs[1] if isinstance(each, Scan)]):
        session = Session(Settings(), Rig(imu_from_lidar=drives[0].imu_from_lidar))
        for message in messages:
            session.add(message)
            session.pose_at_imu()
    assert session.odometry.beams.model.intrinsics.any()
    return before, loaded_kernels() - before


def test_a_drive_needs_no_kernel_that_the_warm_up_has_not_loaded():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        before, since = fresh.submit(loaded_while_driving).result()
    assert any("moved_patches" in name for name in before)
    assert not since
