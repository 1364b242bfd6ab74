"""Thresholds for detecting scans that are in a fixed frame."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class FrameCheckThresholds:
    """These bound how much of a recording is buffered while its frame is checked."""

    max_points: int = 2_000_000  # points: about 40 MB, while the scene changes
    max_points_if_unsure: int = 6_000_000  # points: while the rig stands still or the centre travels
    max_readings: int = 50_000  # readings: some minutes of an IMU


@dataclass(frozen=True)
class OverlapThresholds:
    """These set how two clouds are sampled and compared. A spread is defined by CloudSample."""

    sample_size: int = 6000  # points: enough to fill the voxels near the sensor
    centre_sample_size: int = 800  # points: gives the centre to a twentieth of the spread
    voxels_per_spread: int = 8  # voxels: scaled by the spread, so a room and a street are judged alike
    density_voxels_per_spread: int = 3  # voxels: larger, so that each holds enough points to count
    min_voxel_points: int = 16  # points of both clouds: fewer do not show a change in density
    density_sigmas: float = 2.3  # Poisson sigmas: chance exceeds this in one voxel of a hundred
    min_spread: float = 0.5  # m: less means a covered sensor


@dataclass(frozen=True)
class PoseFrameThresholds:
    """These decide whether clouds were already transformed by the poses that come with them."""

    min_translation: float = 1.5  # m: between compared poses; moves a street by more than a voxel
    min_rotation: float = 0.3  # rad: likewise; either one is enough
    min_overlap_margin: float = 0.05  # share: sampling alone changes the overlap by 0.02
    min_overlap: float = 0.4  # share, of the better fit: NCLT's sparse scans have 0.5 when aligned
    min_lead: int = 2  # votes: one pair of clouds alone does not end the search
    max_pairs: int = 12  # pairs of clouds: bounds how much is read ahead
    rig_size: float = 3.0  # m: how far a sensor may be from the origin of its own rig


@dataclass(frozen=True)
class DetectionThresholds:
    """These decide whether scans are in a fixed frame.

    A step is a move of the scans' centre. A spread is the median distance of a scan's points from that centre.
    """

    sample_interval: int = 19 * SECOND // 100  # ns: at 30 m/s, a step in a street takes this long
    still_interval: int = SECOND  # ns: between thorough comparisons while the centre stays
    min_duration: int = 5 * SECOND // 2  # ns: in less, a scene may stay in place by chance
    min_points: int = 200  # points: fewer have no steady centre
    step: float = 0.3  # spreads: the scene is compared after the centre has moved this far
    min_overlap: float = 0.5  # share, over a step: in a fixed frame KITTI and Hilti have 0.8, NCLT 0.5 to 0.8
    clear_overlap: float = 0.7  # share: Hilti in its sensor frame has up to 0.66
    still_overlap: float = 0.8  # share: a parked sensor has more; KITTI on the move has 0.65
    max_step: float = 0.44  # spreads counted per step: the centre leaps when the sensor is occluded
    sure_travel: float = 3.0  # spreads: gradually covering a narrow-field sensor moves the centre up to 2
    resampled_travel: float = 1.5  # spreads: enough if densities change; NCLT in its sensor frame has up to 0.9
    clear_travel: float = 0.9  # spreads: enough if the scene has never moved and clearly stays
    min_bearing_change: float = 0.15  # per spread travelled, up to one: Hilti in a fixed frame has 0.19
    far_distance: float = 4.0  # spreads from the origin: there, travel along the line of sight keeps the bearing
    narrow_bearing: float = 0.88  # mean direction along an axis: a 70 degree field of view has 0.9 or more
    max_narrow_distance: float = 12.0  # spreads from the origin: a 15 degree field of view puts a wall at 11
    min_gain: float = 0.1  # overlap of a static scene over one that follows the centre: KITTI has 0.11 to 0.18
    min_resampled: float = 0.07  # share of voxels: NCLT, KITTI and Hilti in a fixed frame have 0.09 to 0.22
    moves_to_trust: int = 2  # comparisons: how many more must show a moving scene than a static one
    steps_to_trust: int = 30  # steps that lead nowhere, as when a sensor sways in a corridor: detection ends
    moves_to_stop: int = 10  # comparisons, counted as for moves_to_trust: detection ends
    max_trusted_samples: int = 150  # scans: half a minute in a trusted frame, after which detection ends


FRAME_CHECK = FrameCheckThresholds()
OVERLAP = OverlapThresholds()
POSE_FRAME = PoseFrameThresholds()
DETECTION = DetectionThresholds()
