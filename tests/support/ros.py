"""A robot of real ROS 2 nodes on a test host, and an ingest service whose odometry is played by the test."""

import json
import os
import subprocess
import sys
import threading
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import count
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import yaml

from loopline_ingest.folders.point_files import XYZI
from loopline_ingest.ros.composing import Composer
from loopline_ingest.ros.decoding import Uncertain
from loopline_shared.geometry.se3 import from_row, make_pose, rotation_exp
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import LivePose, Scan
from loopline_shared.transport.channel import Channel
from support import scenes
from support.bags import as_cloud
from support.hosts import Host, can_make_hosts
from support.processes import Running, wait_for

DISTRIBUTIONS = ("jazzy", "kilted")
PERIOD = SECOND // 10
COMPOSE = Composer(ros1=False)
ODOMETRY, POSE = "nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseWithCovarianceStamped"
CLOUD, GRID = "sensor_msgs/msg/PointCloud2", "nav_msgs/msg/OccupancyGrid"
RUN = {"map": "default", "robot": "robot", "run": "first"}


def pose(x=0.0, y=0.0, z=0.0, yaw=0.0, pitch=0.0):
    return make_pose(rotation_exp(np.array([0, 0, yaw])) @ rotation_exp(np.array([0, pitch, 0])), (x, y, z))


def live_pose(stamp, odom_from_lidar, **fields):
    usual = {"covariance": np.eye(6) * 1e-6, "velocity": np.zeros(3), "tracking": "good"}
    return LivePose(stamp=stamp, odom_from_lidar=odom_from_lidar, **(RUN | usual | fields))


def wheel_odometry(compose, stamp, speed, lateral_speed=0.0, at=None):
    twist = Uncertain(np.array([speed, lateral_speed, 0, 0, 0, 0.0]), np.eye(6))
    return compose.odometry(stamp, ("odom", "base_link"), Uncertain(pose() if at is None else at, np.eye(6)), twist)


def stamp_of(message):
    return message.header.stamp.sec * SECOND + message.header.stamp.nanosec


def xyz(vector):
    return [vector.x, vector.y, vector.z]


def matrix_of(message):
    """Takes a message with a pose and a covariance, or a TransformStamped."""
    if hasattr(message, "transform"):
        position, rotation = message.transform.translation, message.transform.rotation
    else:
        position, rotation = message.pose.pose.position, message.pose.pose.orientation
    return from_row([*xyz(position), *xyz(rotation), rotation.w])


def links_of(message):
    return {(link.header.frame_id, link.child_frame_id): matrix_of(link) for link in message.transforms}


def python_of(distribution):
    """Skips the test if the distribution's environment, or a network namespace, is not to be had."""
    folder = Path(os.environ.get("LOOPLINE_TEST_ROS", Path(sys.prefix) / "ros")) / distribution
    if not (folder / ".installed").exists():
        pytest.skip(f"no ROS 2 {distribution} in {folder}; run `make ros`")
    if not can_make_hosts():
        pytest.skip("test hosts need root, iproute2 and nftables")
    return folder / "bin/python"


def without_ros_variables():
    """The prefix of a command that is not to inherit the developer's own ROS set-up."""
    names = [name for name in os.environ if name.startswith(("ROS_", "RMW_", "CYCLONEDDS_", "FASTDDS_", "FASTRTPS_"))]
    return ["env", *(f"--unset={name}" for name in names)]


class Node:
    """Runs ros_node.py on a host: with rclpy if a distribution is given, or else with Loopline's participant."""

    def __init__(self, undo, host, distribution=None, **variables):
        script = Path(__file__).with_name("ros_node.py")
        if distribution:
            # Fast DDS would reach other hosts through /dev/shm, and leave its files and ROS's logs behind.
            alone = ["sh", "-c", 'mount -t tmpfs tmpfs /dev/shm && exec "$@"', "sh", "env", "ROS_HOME=/dev/shm"]
            command = [*alone, python_of(distribution), "-I", script, "rclpy"]
        else:
            command = [sys.executable, "-P", script, "cyclone"]
        variables = [f"{name}={value}" for name, value in variables.items()]
        self._process = subprocess.Popen(
            [*host.prefix, *without_ros_variables(), *variables, *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.heard, self.state, self._lock = defaultdict(list), defaultdict(list), threading.Lock()
        reader = threading.Thread(target=self._read)
        reader.start()
        undo.callback(lambda: (self._process.kill(), reader.join(), self._process.communicate()))

    def _read(self):
        for line in self._process.stdout:
            if line.startswith("{") and line.endswith("\n"):
                event = json.loads(line)
                self.state.update(event.get("state", {}))
                if "cdr" in event:
                    message = COMPOSE.types.deserialize_cdr(bytes.fromhex(event["cdr"]), event["kind"])
                    self.heard[event["topic"]].append(message)

    def do(self, action, topic, kind, **arguments):
        with self._lock:
            print(json.dumps({"do": action, "topic": topic, "kind": kind, **arguments}), file=self._process.stdin)
            self._process.stdin.flush()

    def publish(self, topic, message):
        self.do("publish", topic, message.__msgtype__, cdr=COMPOSE.serialise(message).hex())


class Robot(ExitStack):
    """Has a host with nothing but loopback. Each of `streams` is called with the stamp of every tick."""

    def __init__(self, distribution, folder, first_stamp):
        super().__init__()
        python_of(distribution)
        self._distribution, self._folder, self.stamp = distribution, folder, first_stamp
        self.streams, self.scan_stamps, self.received = {}, set(), defaultdict(list)
        self._tags = count(1)
        self.host = Host(self)

    def start(self, **settings):
        self.node, self.tf = Node(self, self.host, self._distribution), Node(self, self.host)
        self.node.do("subscribe", "/loopline/odometry", ODOMETRY)
        self.node.do("subscribe", "/loopline/pose", POSE)
        self.tf.do("subscribe", "/tf", "tf2_msgs/msg/TFMessage")
        sensors, poses = (f"ipc://{self._folder}/{name}" for name in ("sensors", "poses"))
        self._sensors, self.poses = Channel("pull", 1000).bind(sensors), Channel("pub", 1000).bind(poses)
        self.callback(lambda: (self._sensors.close(), self.poses.close()))
        settings |= {"input.path": "ros2://", "network.sensors": sensors, "network.poses": poses}
        flags = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
        prefix = [*self.host.prefix, *without_ros_variables()]
        self.ingest = self.enter_context(Running("service", "ingest", *flags, prefix=prefix))
        self._scan, stop = scenes.street(beams=8, columns=120).sweep(0).scan, threading.Event()
        ticker = threading.Thread(target=self._tick, args=(stop,))
        ticker.start()
        self.callback(lambda: (stop.set(), ticker.join()))

    def _tick(self, stop):
        while not stop.wait(0.05):
            self.stamp += PERIOD
            for stream in list(self.streams.values()):
                stream(self.stamp)
            while message := self._sensors.receive():
                self.received[type(message)].append(message)

    def clock(self, stamp):
        self.node.publish("/clock", COMPOSE.make("rosgraph_msgs/Clock", COMPOSE.header(stamp, "").stamp))

    def lidar(self, stamp):
        self.scan_stamps.add(stamp)
        self.node.publish("/points", COMPOSE.cloud(stamp, "lidar", as_cloud(self._scan, "velodyne")[1]))

    def imu(self, stamp):
        self.node.publish("/imu", COMPOSE.imu(stamp, "imu", np.array([0, 1, 9.8]), np.array([0.1, 0, 0])))

    def fix_link(self, parent, child, parent_from_child):
        self.tf.publish("/tf_static", COMPOSE.transforms(0, [(parent, child, parent_from_child)]))

    def wait_for(self, condition):
        """Fails at once if ingest has ended."""
        result = wait_for(lambda: condition() or self.ingest.process.poll() is not None, seconds=90)
        assert self.ingest.process.poll() is None, self.ingest.output
        return result

    def next(self, kind):
        """Returns a message of this kind that reaches odometry from now on."""
        before = len(self.received[kind])
        return self.wait_for(lambda: self.received[kind][before:])[0]

    def report(self, odom_from_lidar, correction=None, **fields):
        """Sends a live pose for each new scan until ROS has one, and returns its Odometry and its links on /tf."""
        tag = next(self._tags) * 1e-9  # a variance that tells this pose from the others

        def attempt():
            if correction:
                self.poses.send(correction)
            stamp = self.next(Scan).stamp
            self.poses.send(live_pose(stamp, odom_from_lidar, covariance=np.eye(6) * tag, **fields))
            transforms = {stamp_of(each.transforms[0]): links_of(each) for each in self.tf.heard["/tf"]}
            for odometry in self.node.heard["/loopline/odometry"]:
                if abs(odometry.pose.covariance[-1] - tag) < 1e-12 and stamp_of(odometry) in transforms:
                    return odometry, transforms[stamp_of(odometry)]

        return self.wait_for(attempt)


class Gateway(HTTPServer):
    """Serves a map of two rows of three cells and one point, and records what is asked."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _MapRoutes)
        self.url, self.asked, self.version = f"http://127.0.0.1:{self.server_port}", [], 1
        self.description = lambda: {"resolution": 0.5, "origin": [-3.0, 4.0, 0.0], "floor_height": -1.5}

    def server_bind(self):
        self.socket.bind(self.server_address)  # without looking up this host's name
        self.server_port = self.socket.getsockname()[1]

    @contextmanager
    def serving(self):
        with self:
            threading.Thread(target=self.serve_forever, args=(0.02,)).start()
            try:
                yield self
            finally:
                self.shutdown()


class _MapRoutes(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        body = {
            "/v1/map": lambda: json.dumps({"version": self.server.version}).encode(),
            "/v1/export/occupancy.yaml": lambda: yaml.safe_dump(self.server.description()).encode(),
            "/v1/export/occupancy.pgm": lambda: b"P5\n3 2\n255\n" + bytes([0, 205, 254, 254, 254, 0]),
            "/v1/map/tiles/0/0/0.bin": lambda: np.array([(1, 2, -1, 0.5)], XYZI).tobytes(),
        }[urlsplit(self.path).path]()
        self.send_response(200)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
