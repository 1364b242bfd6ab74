"""Lists the limits past which a request is refused. Each is well above real use; see docs/deployment.md."""

PART_BYTES = 64 << 20  # one part of a frame; a peer that sends more is disconnected before it is read
PARTS = 20_000  # in one frame
NESTING = 8  # levels of a frame's header
SCAN_POINTS = 4_000_000
TRAJECTORY_POSES = 200_000  # in one answer
TILES_IN_FLIGHT = 24
STREAM_CLIENTS = 100
LISTED_ROBOTS = 1000  # in the status; beyond it, those that were heard longest ago are forgotten

# The range of a keyframe's reach; see pointcloud/reach.py.
GROUND_REACH = 60.0  # metres, beyond which a ground vehicle's points are too sparse and too uncertain to draw
LONGEST_REACH = 1000.0  # metres, the largest `odometry.max_range`
