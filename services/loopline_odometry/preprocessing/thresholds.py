"""The tuning of preprocessing."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PreprocessingThresholds:
    """How scans are downsampled into sweeps."""

    fewest_points: int = 100  # fewer is a covered sensor
    shortest_span: float = 1e-3  # seconds, which a deskewed sweep is taken to last, so that nothing divides by zero
    smallest_cell: float = 0.08  # metres, for a scan; a few times a LiDAR's noise
    largest_cell: float = 1.5  # metres, for a scan; any coarser, and vehicles and trees lose their shape
    smallest_matching_cell: float = 0.1  # metres, for the points that are matched
    largest_matching_cell: float = 2.5  # metres, the same
    first_cell: float = 0.4  # metres, between a room's and a street's
    first_passes: int = 5  # over the first cloud, so that it finds its own cell size
    fewest_cells: int = 20  # from which a cloud says anything about the scene's scale


SWEEP = PreprocessingThresholds()
