"""Maps and odometry taken from the truth, for tests of localization that should depend on neither."""

import numpy as np

from loopline_maps.map_points import MapPoints
from loopline_maps.robot_tiles import RobotTiles
from loopline_odometry.estimate import Estimate, Motion
from loopline_odometry.localization.prior_map import PriorMap
from loopline_shared.geometry.se3 import UP, make_pose, rotation_exp, separation, transform
from loopline_shared.messages import Imu, Scan
from loopline_shared.store.map_view import MapView
from loopline_shared.store.tile_folder import TileFolder, TileUpdate
from support.posed import posed_keyframes
from support.slam import Records

ODOM_FROM_WORLD = make_pose(rotation_exp(2.0 * UP), (300, -40, 7))


def robot_tiles(keyframes):
    """The map's frame is that of the keyframes' odometry."""
    return RobotTiles(MapPoints(MapView(Records(keyframes)), remove_moving=True))


def prior_map(keyframes, folder, **index_fields):
    tiles = robot_tiles(keyframes)
    update = TileUpdate(TileFolder(folder), tiles.refresh({}, 0).model_copy(update=index_fields))
    folder.mkdir(exist_ok=True)
    for key in list(update.needs):
        update.put(key, tiles.tile(key))
    return PriorMap(update.commit())


class Ride:
    """The estimates of a drive's scans, from an odometry whose scale is off by `drift`."""

    def __init__(self, drive, scans, drift=0.0, cell=0.4, spoil=None, first_stamp=0):
        keyframes = posed_keyframes(drive, scans, cell, spoil)
        self.truth, self.estimates = [each.odom_from_lidar for each in keyframes], []
        for index, (keyframe, truth) in enumerate(zip(keyframes, self.truth, strict=True)):
            pose = ODOM_FROM_WORLD @ make_pose(truth[:3, :3], truth[:3, 3] * (1 + drift))
            points = transform(pose, keyframe.cloud.unpack().points.astype(float))
            motion = Motion(first_stamp + index * 10**8, pose, np.zeros(3), 1e-6 * np.eye(6), "good", np.zeros(3))
            self.estimates.append(Estimate(motion, not index, keyframe.up, 0.0, 0, points, pose, np.zeros(len(points))))

    def through(self, localizer, scans=slice(None)):
        """What the localizer says after each scan."""
        said = []
        for estimate in self.estimates[scans]:
            localizer.add(estimate)
            said.append(localizer.localization(estimate.motion))
        return said

    def errors(self, said, scans=slice(None)):
        """Metres for each scan; NaN while it is not localized."""
        rows = zip(said, self.estimates[scans], self.truth[scans], strict=True)
        return np.array(
            [
                np.nan
                if each.map_from_odom is None
                else separation(each.map_from_odom @ at.motion.odom_from_lidar, true)[0]
                for each, at, true in rows
            ]
        )


def feed(localizer, messages, finishes=True):
    """Gives ingest's messages to `loopline.Localizer` or `loopline.Odometry`, and returns the poses."""
    poses = []
    for each in messages:
        if isinstance(each, Imu):
            localizer.add_imu(each.stamps / 1e9, each.acceleration, each.angular_velocity)
        elif isinstance(each, Scan):
            poses += localizer.add_scan(each.stamp / 1e9, each.points, each.offsets, each.intensity)
    return poses + localizer.finish() if finishes else poses
