"""Picks the features and the estimator that the settings name. Each is imported, and compiled, only if it is."""

from loopline_odometry.filter.iekf import Filter
from loopline_odometry.filter.tracker import Tracker
from loopline_odometry.imu.buffer import ImuBuffer
from loopline_odometry.initialization.start import TrackedStretch
from loopline_odometry.local_map.intensity import IntensityPlaneMap
from loopline_odometry.local_map.interface import LocalMap
from loopline_odometry.local_map.planar import PlanarMap
from loopline_odometry.local_map.planes import PlaneMap
from loopline_odometry.local_map.poles import PolePlaneMap
from loopline_shared.config.settings import OdometrySettings


def make_local_map(settings: OdometrySettings) -> LocalMap:
    planes: PlaneMap
    if settings.features == "groups":
        from loopline_odometry.variants.features.group_map import GroupMap

        return GroupMap(settings.group_features, settings.split_ground)
    if settings.features == "curvature":
        from loopline_odometry.variants.features.edges import EdgePlaneMap

        planes = EdgePlaneMap(settings.points, settings.reflectance)
    elif settings.features == "primitives":
        from loopline_odometry.variants.features.primitives import PrimitiveMap

        planes = PrimitiveMap(settings)
    else:
        planes = PolePlaneMap(settings.points)
    return IntensityPlaneMap(planes, settings.intensity_everywhere) if settings.use_intensity else planes


def make_tracker(settings: OdometrySettings, stretch: TrackedStretch, imu: ImuBuffer, local_map: LocalMap) -> Tracker:
    """Gives the tracker that goes on from a stretch, which `local_map` holds. A 2D scanner is held in the world."""
    if settings.estimator != "robot-centred" or isinstance(local_map, PlanarMap):
        return stretch.tracker
    from loopline_odometry.variants.solvers.keyframe_mapping import KeyframeMapping
    from loopline_odometry.variants.solvers.robot_centred import RobotCentredTracker

    mapping = KeyframeMapping(settings, local_map, stretch.tracked)
    return RobotCentredTracker(stretch, imu, make_local_map(settings), mapping)


def make_estimator(settings: OdometrySettings) -> Filter:
    if settings.estimator == "two-step":
        from loopline_odometry.variants.solvers.two_step import TwoStepFilter

        return TwoStepFilter()
    if settings.estimator == "window":
        from loopline_odometry.variants.solvers.window.estimator import SlidingWindow

        return SlidingWindow(
            settings.window_keyframes, relinearises=settings.relinearise, marginalises=settings.marginalise
        )
    return Filter()
