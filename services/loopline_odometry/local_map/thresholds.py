"""The local maps' tuning."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PlaneThresholds:
    """How the voxel map of planes is sized, and how its residuals are weighted."""

    horizon: float = 150.0  # metres of travel after which an unseen voxel has drifted too far to be trusted
    levels: int = 3  # voxel sizes, each twice the last; two stay well filled when the sizes change
    first_level: int = 2  # half-metre voxels, until the first sweep has shown the scene
    capacity: int = 1 << 18  # voxels, which fixes the memory at 36 MB
    smallest_voxel: float = 0.25  # metres; in a smaller one, range noise hides the plane
    matched_share: float = 0.33  # of the point budget that is matched; the rest only fills the map
    most_matched_share: float = 0.6  # of a scan that falls short of the budget
    sparseness_exponent: float = 0.8  # how fast voxels grow as a scan gets too sparse to fill them
    scale_adaptation: float = 0.08  # exponent for each scan, so that the size follows the scene over seconds
    level_hysteresis: float = 0.65  # octaves off the finest voxel; over a half, so that levels do not flicker
    residual_weight: float = 0.2  # neighbouring points share their plane's error, so each counts for less than one
    solid_sigma: float = 0.03  # metres: the thickest plane that a solid surface gives beside the sensor
    solid_sigma_per_metre: float = 0.012  # of range, on top of that
    diffuse_penalty: float = 100.0  # times the variance of a thicker plane, which is dust that travels with the rig
    narrow_search: float = 0.05  # metres of search width, within which thick planes are not needed to pull the pose in


@dataclass(frozen=True)
class PoleThresholds:
    """When poles are used. What makes one is compiled in, from kernels/thresholds.py."""

    fewest_points: int = 30  # on all poles together; stray columns of NCLT's sparse scans mostly have fewer


@dataclass(frozen=True)
class IntensityThresholds:
    """Which points give intensity residuals, and how much they count."""

    longest_range: float = 25.0  # metres; beyond it, points are too sparse to fill the grid
    least_incidence: float = 0.04  # cosine; the dust that one beam sweeps through lies in a plane along it
    edge: float = 0.15  # change in log reflectance across one cell that makes a feature
    least_fill: float = 0.6  # of the cells around a point, for its gradient to mean anything
    sigma: float = 0.5  # of log reflectance at an edge, which the grid blurs
    constrained_sigma: float = 3.0  # where geometry suffices; a real unit's beams differ in gain, which drags the pose
    fewest_features: int = 8  # fewer correlate by chance
    ample_features: int = 60  # from which they are taken to constrain the pose; a bare wall's shading gives up to 50
    least_correlation: float = 0.5  # between the scan and the grid at the features; noise has none
    active_scans: int = 20  # for which the grid is kept up after the geometry was last degenerate


@dataclass(frozen=True)
class MovingSurfaceThresholds:
    """Where surfaces are tested for motion, and for how long they are left out."""

    patch_voxels: float = 4.0  # a patch's side, in finest voxels; outdoors that is about a vehicle's end
    largest_patch: float = 3.0  # metres, the same
    memory: int = 10  # scans for which a surface is left out after it was last seen to move
    most_patches: int = 60  # bounds the work for each scan
    foreground: float = 20.0  # metres, beyond which traffic fills little of the view
    street_width: float = 3.0  # metres of a background's spread across its main direction; a corridor's end has less
    upright: float = 0.5  # largest cosine of a patch's normal with up; ground seems to move by errors of elevation
    background_points: float = 3.0  # that must face a patch's way, to constrain the pose without it
    offset_prior: float = 5.0  # points' worth, so that a direction which little background faces shows no offset


@dataclass(frozen=True)
class PlanarThresholds:
    """How a 2D scanner is held in its plane."""

    anchors: int = 128  # virtual points that are held to the plane; about as many as face one wall
    anchor_radius: float = 2.0  # metres from the sensor, about a wall's distance
    anchor_sigma: float = 0.03  # metres, which lets a robot rock on its wheels
    copies: int = 2  # of each point at other heights, since about half fall into the voxel above or below


PLANES = PlaneThresholds()
POLES = PoleThresholds()
INTENSITY = IntensityThresholds()
MOVING = MovingSurfaceThresholds()
PLANAR = PlanarThresholds()
