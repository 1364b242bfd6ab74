"""The gateway's timeouts and queue sizes. Limits that clients can meet are in loopline_shared.limits."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GatewayThresholds:
    """Sets how long the gateway waits, and how much it holds for one request."""

    send_seconds: float = 2.0  # s to hand a request to the map server, after which it counts as away
    answer_seconds: float = 15.0  # s for the map server's answer, which may wait behind other tiles
    query_queue: int = 2  # messages: each socket carries one request at a time
    pose_queue: int = 64  # messages: bounds what waits from odometry on a robot
    watch_seconds: float = 0.2  # s between checks that the HTTP server is alive and no stop was asked for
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


GATEWAY = GatewayThresholds()
