"""The gateway's timeouts, queue sizes and tuning. Limits that clients can meet are in loopline_shared.limits."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GatewayThresholds:
    """Sets how long the gateway waits, and how much it holds for one request."""

    send_seconds: float = 2.0  # s to hand a request to the map server, after which it counts as away
    answer_seconds: float = 15.0  # s for the map server's answer, which may wait behind other tiles
    query_queue: int = 2  # messages: each socket carries one request at a time
    pose_queue: int = 64  # messages: bounds what waits from odometry on a robot
    watch_seconds: float = 0.2  # s between checks that the HTTP server is alive and no stop was asked for
    silent_robot_seconds: float = 6.0  # s: a dozen lost heartbeats, and yet an outage shows within 10 s
    stream_poll_seconds: float = 0.02  # s between looks for new poses: well under a scan's period
    export_poll_seconds: float = 0.1  # s between asking whether an export is written
    loading_seconds: float = 30.0  # s that a request waits for the rest of a saved map: half of a Client's patience
    loading_poll_seconds: float = 0.1  # s between looks at whether it has come
    most_downloads: int = 2  # at once: each holds a map's index in memory and its descriptors on disk
    shutdown_seconds: int = 2  # s that open requests get to finish at a stop
    join_seconds: float = 5.0  # s to wait for the HTTP server's thread: longer than its shutdown
    largest_stream_message: int = 4096  # bytes from a WebSocket client, which has nothing to send
    most_etags: int = 16  # taken from If-None-Match: bounds the request to the map server
    logged_refusals: int = 20  # logged one by one; then only at powers of two, so that a flood cannot fill the log
    time_tolerance: float = 1e-6  # s: a float holds a Unix time to about this


@dataclass(frozen=True)
class DenseThresholds:
    """Bounds what one request for the dense map may cost."""

    listed_nodes: int = 256  # in one answer: more than a first picture needs, in a few milliseconds
    most_node_points: int = 4_000_000  # in one node: COPC writers aim at 100,000, so more is damage
    node_margin: float = 1.0  # m outside its cube, from which a point shows damage and not a writer's rounding


@dataclass(frozen=True)
class FacingThresholds:
    """Sets when a run's motion shows which way its robot faces."""

    keyframes: int = 500  # the newest that count: bounds the work, and outlasts any stretch in reverse
    least_travel: float = 1.0  # m along the axis: well above the jitter of a robot that stands
    least_share: float = 0.25  # of all travel, net along the axis; below it, the robot moves every way or shuttles


GATEWAY = GatewayThresholds()
DENSE = DenseThresholds()
FACING = FacingThresholds()
