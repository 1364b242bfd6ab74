"""The map server's thresholds and limits. Point labelling and the occupancy grid have their own."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MapServiceThresholds:
    """Sets the queues and the pace of the service's threads."""

    upload_queue: int = 16  # messages: bounds what waits on the robots' socket
    query_queue: int = 64  # messages: bounds what waits on the gateways' socket
    most_per_transaction: int = 500  # messages: bounds the wait for an acknowledgement
    poll_seconds: float = 0.1  # s: the longest wait on a socket, so that a stop is noticed
    replay_batch_seconds: float = 0.1  # s of a replay's messages in one write: only its last pose is then stored
    correction_seconds: float = 0.5  # s between corrections to one robot: each costs a read of the store
    labelling_seconds: float = 0.3  # s between looks for new keyframes to label
    replay_labelling_seconds: float = 1.0  # s, the same for a replay: full batches cost less for each keyframe
    longest_labelling: float = 2.0  # s on one map, before the others get their turn
    labelling_retry: float = 10.0  # s after an unexpected error: each attempt reads the map anew, and may log again
    labelling_niceness: int = 5  # lets poses go first


@dataclass(frozen=True)
class MapPointThresholds:
    """Sets how keyframe clouds are cached, and where the colours of height start."""

    cached_keyframes: int = 600  # bounds the memory of unpacked clouds
    ground_percentile: int = 10  # of the heights that a keyframe sees: the ground is among the lowest
    sensor_height: float = 2.0  # m: about that of a ground vehicle's first pose above the ground
    moving_height: float = 1.0  # m, for a moving point that is kept: its label holds no height, and it is an obstacle


@dataclass(frozen=True)
class TileThresholds:
    """Bounds the work for a tile and the memory for finished ones."""

    smallest_tile: float = 8.0  # m: gives pixels of 3 cm
    most_keyframes: int = 120  # in one tile: bounds its cost, however large the map
    least_spacing: float = 0.5  # m: the finest grid by which keyframes are chosen when there are too many
    spacing_growth: float = 1.4  # factor by which that grid coarsens until few enough are left
    distance_bands: int = 3  # within a keyframe's reach: the grid doubles in each, away from the tile
    most_blocks: int = 9  # of the occupancy grid in one tile, beyond which it is a preview: seconds of work
    most_block_keyframes: int = 400  # summed over those blocks, likewise
    preview_step: float = 0.25  # m above the ground, from which a preview shows an obstacle: labels are no finer
    redraw_pixels: float = 0.5  # pixels that a point must move before its tile is drawn again
    outline_samples: int = 4  # keyframes whose clouds set the outline's margin: loading all would be slow
    outline_margin: float = 1.5  # times the samples' extent: other keyframes may see farther
    least_margin: float = 1.0  # m: gives an outline to keyframes without points
    cache_bytes: int = 128 << 20  # bounds the memory of finished tiles
    entry_bytes: int = 1000  # counted for each cached tile, so that empty tiles fill the cache too
    png_compression: int = 2  # zlib level: favours speed over size


@dataclass(frozen=True)
class ExportThresholds:
    """Bounds the memory and the number of exports, and sets the defaults of grids and meshes."""

    block_voxels: int = 4096  # along a block's side: float32 then places a point to a thousandth of a voxel
    largest_block: float = 256.0  # m: bounds the voxels in memory at a coarse resolution
    most_bricks: int = 8_000_000  # of 64 voxels, in one block: bounds its table to 256 MB
    keyframes_at_once: int = 32  # read and added to a block: bounds memory, and is worth a request to a bucket
    las_scale: float = 0.001  # m in a step of a LAS or E57 coordinate: well under a LiDAR's noise, and reaches 2,147 km
    grid_resolution: float = 0.1  # m: the default cell of an occupancy grid
    grid_margin: float = 26.0  # m around the path: a little beyond the occupancy range
    most_grid_cells: int = 10**8  # bounds a grid's memory
    mesh_coarseness: int = 2  # times the map's resolution: the default for a mesh
    most_mesh_points: int = 1_500_000  # bounds the cost of Poisson reconstruction
    fewest_mesh_points: int = 100  # fewer give no surface
    coarsening_margin: float = 1.1  # times the estimated resolution, so that the next try is likely to fit
    normal_neighbours: int = 16  # points to which a normal is fitted
    least_octree_depth: int = 5  # of Poisson reconstruction: keeps some detail in a small map
    most_octree_depth: int = 11  # of Poisson reconstruction: bounds its memory
    trim_voxels: int = 2  # from the nearest map point: vertices beyond were made up by Poisson reconstruction
    piece_bytes: int = 4 << 20  # of a file in one answer: bounds a message
    most_jobs: int = 8  # kept at once: bounds the temporary files
    kept_seconds: float = 120.0  # s that an unread export is kept, for a slow or repeated download
    kept_seconds_when_full: float = 3.0  # s: the same when a new export needs the place


SERVICE = MapServiceThresholds()
MAP_POINTS = MapPointThresholds()
TILES = TileThresholds()
EXPORTS = ExportThresholds()


@dataclass(frozen=True)
class RobotTileThresholds:
    """Holds how the tiles in which robots localize are built and served."""

    keyframes_at_once: int = 128  # bounds the memory of one step
    aerial_scale: float = 1.5  # range scale from which the sensor is taken to be far above the ground
    cache_bytes: int = 64 << 20  # of built tiles, so that a fleet which follows one change costs one build
    poll_seconds: float = 0.005  # s on the robots' socket while a tile is being built, which then waits no longer
    waiting_answers: int = 8  # bounds the memory while the store holds up the thread that sends them
    waiting_requests: int = 256  # each robot has one at a time, and asks again if it gets no answer


ROBOT_TILES = RobotTileThresholds()
