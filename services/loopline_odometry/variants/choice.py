"""Picks the features and the estimator that the settings name. Each is imported, and compiled, only if it is."""

from loopline_odometry.filter.iekf import Filter
from loopline_odometry.local_map.intensity import IntensityPlaneMap
from loopline_odometry.local_map.interface import LocalMap
from loopline_odometry.local_map.planes import PlaneMap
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
        planes = PlaneMap(settings.points)
    return IntensityPlaneMap(planes, settings.intensity_everywhere) if settings.use_intensity else planes


def make_estimator(settings: OdometrySettings) -> Filter:
    if settings.estimator == "robot-centred":
        from loopline_odometry.variants.solvers.robot_centred import RobotCentredFilter

        return RobotCentredFilter()
    if settings.estimator == "window":
        from loopline_odometry.variants.solvers.window.estimator import SlidingWindow

        return SlidingWindow(
            settings.window_keyframes, relinearises=settings.relinearise, marginalises=settings.marginalise
        )
    return Filter()
