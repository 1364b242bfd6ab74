"""Defines every setting. An unknown key is an error."""

import os
import re
from collections.abc import Mapping
from ipaddress import ip_address
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PositiveFloat, model_validator

from loopline_shared.geometry.se3 import from_row
from loopline_shared.messages.uplink import Name

SECRETS = ("network.redis", "security.read_token", "security.write_token", "storage.secret_key")


def _checked_transform(row: list[float]) -> list[float]:
    if len(row) != 7:
        raise ValueError("give 7 numbers: [x, y, z, qx, qy, qz, qw]")
    from_row(row)
    return row


def _checked_location(url: str) -> str | None:
    if url and not re.fullmatch(r"/.*|s3://[a-z0-9][a-z0-9.-]+(/[\w.-]+)*/?", url):
        raise ValueError("give a folder's absolute path, or s3://BUCKET/PREFIX")
    return url or None


Transform = Annotated[list[float], AfterValidator(_checked_transform)]
Token = Annotated[str, Field(pattern=r"^[!-~]{16,}$")]
TfFrame = Annotated[str, Field(pattern=r"^[^/\s]\S*$")]  # tf2 refuses a leading slash
Endpoint = Annotated[str, Field(pattern=r"^(tcp://.+:\d+|ipc://.+)$")]


class Section(BaseModel):
    """Is the base of every group of settings, which is immutable and refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, validate_default=True
    )


class PacketLidar(Section):
    """Picks one LiDAR out of a capture or of live UDP, and places it on the rig."""

    address: Annotated[str, AfterValidator(lambda text: str(ip_address(text)))] | None = None  # the sensor's
    port: int | None = Field(default=None, gt=0, lt=65536)  # to which it sends its points
    pose: Transform | None = None  # in a frame that all share; the first one's is the identity unless given
    # Absolute, so that a result finds it again from any folder.
    metadata: Annotated[str, AfterValidator(lambda path: os.path.abspath(os.path.expanduser(path)))] | None = None
    velodyne_model: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, entry: object) -> object:
        if isinstance(entry, Mapping) and (unknown := [key for key in entry if key not in cls.model_fields]):
            raise ValueError(f"a LiDAR has no {unknown[0]!r}, only {', '.join(cls.model_fields)}")
        return entry


class InputSettings(Section):
    """Says where the sensor data comes from and how to read it."""

    path: str | None = Field(default=None, description="The recording or sensor; INPUT on the command line.")
    lidar_topic: str | None = Field(default=None, description="One topic, or several with commas to merge them.")
    lidar_frame: str | None = Field(
        default=None, description="For clouds in a frame such as odom: the TF frame to move them back to."
    )
    imu_topic: str | None = Field(default=None, description="Found from the bag unless given.")
    gnss_topic: str | None = Field(default=None, description="Found from the bag unless given.")
    wheel_topic: str | None = Field(
        default=None, description="Wheel odometry as nav_msgs/Odometry. No topic is used unless given."
    )
    imu_csv: str | None = Field(default=None, description="For a folder of scans. Unless given, imu.csv beside them.")
    gnss_csv: str | None = Field(
        default=None, description="For a folder of scans. Unless given, gnss.csv or gps.csv beside them."
    )
    wheel_csv: str | None = Field(
        default=None, description="Wheel odometry for any recording. Unless given, wheels.csv beside a folder of scans."
    )
    metadata: str | None = Field(default=None, description="An Ouster's JSON, or a Velodyne's calibration YAML.")
    velodyne_model: str | None = Field(default=None, description="Such as HDL32E, if its packets do not say.")
    lidars: list[PacketLidar] = Field(
        default=[],
        description="For packets: the LiDARs to merge, the main one first. Each has address or port, and pose.",
    )
    start_livox: str | None = Field(
        default=None, description="A Mid-360's address, or several with commas, to configure and start. Else none is."
    )
    use_imu: bool = Field(default=True, description="False is --no-imu.")
    use_gnss: bool = Field(default=True, description="False is --no-gnss.")
    use_wheels: bool = Field(default=True, description="False is --no-wheels.")
    imu_from_lidar: Transform | None = Field(
        default=None,
        description="[x, y, z, qx, qy, qz, qw]: the LiDAR's pose in the IMU frame. Overrides the recording's.",
    )
    gnss_antenna: Annotated[list[float], Field(min_length=3, max_length=3)] | None = Field(
        default=None, description="[x, y, z] of the antenna in the LiDAR frame. Overrides the recording's."
    )
    acceleration_unit: Literal["auto", "m/s2", "g"] = Field(default="auto", description="auto, m/s2 or g.")
    angular_velocity_unit: Literal["auto", "rad/s", "deg/s"] = Field(
        default="auto", description="auto, rad/s or deg/s."
    )
    time_field: str | None = Field(default=None, description="The field of point times. Found unless given.")
    time_unit: Literal["auto", "s", "ms", "us", "ns"] = Field(default="auto", description="auto, s, ms, us or ns.")
    time_origin: Literal["auto", "header", "absolute", "start", "end"] = Field(
        default="auto", description="What point times count from. With start or end, the header stamps that point."
    )
    untimed_scans: Literal["auto", "raw", "deskewed"] = Field(
        default="auto", description="What scans without point times are. auto tries both and keeps the better fit."
    )
    intensity_field: str | None = Field(default=None, description="The field of intensities. Found unless given.")
    intensity_scale: PositiveFloat | None = Field(default=None, description="The brightest value. Found unless given.")
    imu_clock_offset: float | None = Field(
        default=None,
        gt=-4e9,
        lt=4e9,
        description="Seconds to add to the IMU's stamps to get the LiDAR's. Found unless given.",
    )
    scan_rate: PositiveFloat = Field(default=10.0, description="Hz, for a folder of scans without times.")
    speed: float | None = Field(
        default=None,
        ge=0,
        description="Replay speed: 1 is real time, 0 is as fast as possible. Unless given, 0 for `run`, else 1.",
    )
    record: str | None = Field(default=None, description="A folder in which odometry records its input; --record-to.")

    @property
    def is_replayed_at_full_speed(self) -> bool:
        """Is true for a file that nobody waits on, and that can be read again after a power cut."""
        return self.speed == 0 and self.path is not None and "://" not in self.path


class OdometrySettings(Section):
    """Configures scan tracking and the choice of keyframes."""

    min_range: float = Field(default=0.7, ge=0, description="Metres. Nearer points are taken for the vehicle itself.")
    max_range: float = Field(default=300.0, gt=0, le=1000, description="Metres. Farther points are dropped.")
    points: int = Field(default=6000, ge=500, le=200_000, description="How many points of a scan to keep.")
    features: Literal["planes", "curvature", "groups", "primitives"] = Field(
        default="planes", description="planes, curvature, groups or primitives."
    )
    estimator: Literal["iekf", "robot-centred", "two-step", "window"] = Field(
        default="iekf", description="iekf, robot-centred, two-step or window."
    )
    keyframe_mapping: bool = Field(default=True, description="With robot-centred: register keyframes to a submap.")
    reflectance: Literal["none", "edges", "saliency"] = Field(
        default="none", description="How intensity makes edge features: none, edges or saliency."
    )
    group_features: bool = Field(default=True, description="With groups: select and weight features by their groups.")
    split_ground: bool = Field(default=True, description="With groups: thin the near ground, and keep the far.")
    plane_factors: bool = Field(default=True, description="With primitives: match plane patches.")
    edge_factors: bool = Field(default=True, description="With primitives: match edge points.")
    ground_factors: bool = Field(default=True, description="With primitives: match ground points.")
    window_keyframes: int = Field(default=7, ge=1, le=50, description="With window: how many keyframes it smooths.")
    relinearise: bool = Field(default=True, description="With window: make factors again as their keyframes move.")
    marginalise: bool = Field(default=True, description="With window: keep what a keyframe knew when it leaves.")
    intensity_everywhere: bool = Field(
        default=False, description="Add intensity residuals even where geometry constrains the pose."
    )
    use_intensity: bool = Field(
        default=True, description="Add intensity residuals along directions that geometry leaves unconstrained."
    )
    self_calibrate: bool = Field(
        default=True, description="Refine the LiDAR-IMU extrinsics, the time offset and the beam intrinsics."
    )
    keyframe_distance: PositiveFloat = Field(default=1.5, description="Metres of travel that make a keyframe.")
    keyframe_angle: PositiveFloat = Field(default=30.0, description="Degrees of rotation that make a keyframe.")
    keyframe_interval: PositiveFloat = Field(
        default=10.0, description="Seconds after which there is a keyframe anyway."
    )

    @model_validator(mode="after")
    def _ranges_in_order(self) -> "OdometrySettings":
        if self.min_range >= self.max_range:
            raise ValueError("min_range must be below max_range")
        return self


class LoopSettings(Section):
    """Configures place recognition and loop verification."""

    enabled: bool = Field(default=True, description="False is --no-loops.")
    descriptor: Literal["hisc", "sc-isc", "group-pairs", "lpd-net", "none"] = Field(
        default="hisc", description="hisc, sc-isc, group-pairs, lpd-net or none; fixed for a map."
    )
    weights: str | None = Field(default=None, description="For lpd-net: a file from `loopline train`.")
    weigh_intensity: bool = Field(
        default=False, description="For hisc: let reflectance outweigh height, to tell apart places of one shape."
    )
    aligner: Literal["pdsm", "features", "groups", "icp", "intensity-icp"] = Field(
        default="pdsm", description="pdsm, features, groups, icp or intensity-icp."
    )
    gate: Literal["drift", "adaptive", "none"] = Field(
        default="drift", description="How far off a recognised place may be: drift, adaptive (60 + k/100 m) or none."
    )
    sequence: bool | Literal["search"] = Field(
        default=True, description="True ranks places by the keyframes before them too; search matches whole sequences."
    )
    search_radius: float = Field(default=8.0, ge=0, description="Metres, by odometry, within which a place is tried.")
    min_travel: PositiveFloat = Field(default=25.0, description="Metres of travel between the two ends of a loop.")
    min_overlap: float = Field(default=0.4, gt=0, le=1, description="Share of upright surface that must coincide.")


class GraphSettings(Section):
    """Chooses the pose graph's factors and its final refinement."""

    degrees_of_freedom: Annotated[Literal[4, 6], BeforeValidator(int)] = Field(
        default=6, description="6, or 4 to keep odometry's roll and pitch."
    )
    gravity: bool = Field(default=True, description="Keep the map level by the IMU.")
    ground: bool = Field(
        default=False, description="Constrain neighbouring keyframes by the ground plane that they share."
    )
    refine: bool = Field(default=True, description="At the end, adjust keyframes to the planes that they share.")


class MapSettings(Section):
    """Says which map a robot uses, and how that map is drawn and exported."""

    name: Name = Field(default="default", description="The map that this robot writes to.")
    localize: bool = Field(default=False, description="Localize in the map without changing it; --localize.")
    folder: str | None = Field(
        default=None, description="With localize: a result, PCD, PLY or LAZ on the robot, in place of the server's map."
    )
    hint: Annotated[list[float], Field(min_length=2, max_length=2)] | None = Field(
        default=None,
        description="[x, y] in the map, within about 10 m of where a localization-only run starts. Optional.",
    )
    remove_moving: bool = Field(default=True, description="Leave moving objects out of tiles and exports.")
    resolution: float = Field(default=0.1, ge=0.01, description="Metres between the points of map.pcd and of exports.")
    prune: bool = Field(default=True, description="Where a place is mapped again, keep the better or newer keyframes.")
    trajectory_scans: int = Field(
        default=1_000_000, ge=0, description="How many poses of pruned keyframes' scans to keep; the oldest go first."
    )
    localized_scans: int = Field(
        default=36_000, ge=0, description="How many of those a server keeps of each robot that only localizes."
    )


class OccupancySettings(Section):
    """Describes the robot that is to drive by the occupancy grid."""

    robot_height: float = Field(default=1.8, ge=0.1, le=6, description="Metres. The robot passes under what is higher.")
    robot_radius: float = Field(
        default=0.3, ge=0, le=1.5, description="Metres. Gaps that are too narrow are closed; nothing is inflated."
    )
    max_step: float = Field(default=0.08, ge=0.03, le=1, description="Metres: the highest step, up or down, it takes.")
    max_slope: float = Field(default=15.0, ge=1, le=45, description="Degrees: the steepest slope that it drives on.")

    @model_validator(mode="after")
    def _step_below_height(self) -> "OccupancySettings":
        if self.max_step >= self.robot_height:
            raise ValueError("max_step must be below robot_height")
        return self


class NetworkSettings(Section):
    """Gives the addresses at which the services reach each other."""

    redis: str = Field(default="redis://127.0.0.1:6379", pattern=r"^(rediss?|unix)://", description="The store's URL.")
    sensors: Endpoint = Field(default="tcp://127.0.0.1:7701", description="Odometry binds it; ingest dials it.")
    uplink: Endpoint = Field(
        default="tcp://127.0.0.1:7702",
        description="The map server binds it; odometry dials it, or several with commas.",
    )
    queries: Endpoint = Field(
        default="tcp://127.0.0.1:7703", description="The map server binds it; the gateway dials it."
    )
    announce: Endpoint | None = Field(
        default=None, description="With several map servers: where gateways reach this one's `queries`."
    )
    poses: Endpoint = Field(
        default="tcp://127.0.0.1:7704", description="Odometry publishes poses here, at the IMU's rate."
    )
    on_robot: bool = Field(default=False, description="The gateway answers from `poses`, and needs no server.")
    http_host: str = Field(default="127.0.0.1", description="The gateway's address.")
    http_port: int = Field(default=8080, ge=0, le=65535, description="The gateway's port; --port.")


class RosSettings(Section):
    """Configures what is published back to ROS 2."""

    publish: bool = Field(default=True, description="With a ros2:// input, publish odometry, TF and the map back.")
    gateway: str | None = Field(
        default=None, description="The URL that the map is fetched from. Unless given, this host's."
    )
    publish_map: bool = Field(default=True, description="False leaves /map to another node, such as Nav2's map_server.")
    transforms: Literal["both", "map-to-odom"] = Field(
        default="both", description="both, or map-to-odom for a robot that publishes odom to base itself."
    )
    transform_tolerance: float = Field(
        default=0.5, ge=0, le=60, description="With map-to-odom: seconds by which that transform is dated ahead."
    )
    planar: bool = Field(default=False, description="Publish the base with no height, roll or pitch, as Nav2 assumes.")
    map_frame: TfFrame = Field(default="map", description="The name of the map's frame in TF.")
    odom_frame: TfFrame = Field(default="odom", description="The name of the odometry's frame in TF.")
    base_frame: TfFrame | None = Field(
        default=None, description="The frame whose pose is published. Unless given, the root of the LiDAR's TF tree."
    )

    @model_validator(mode="after")
    def _frames_differ(self) -> "RosSettings":
        if len({self.map_frame, self.odom_frame, self.base_frame}) < 3:
            raise ValueError("map_frame, odom_frame and base_frame must differ")
        return self


class SecuritySettings(Section):
    """Gives the keys and tokens that protect the links."""

    keys: str | None = Field(default=None, description="This host's folder from `loopline keys`.")
    read_token: Token | None = Field(default=None, description="For HTTP. Unless given, read.token among the keys.")
    write_token: Token | None = Field(default=None, description="Also allows changes. Unless given, write.token.")
    allow_open: bool = Field(default=False, description="Allow links beyond this host without keys or passwords.")


class SpoolSettings(Section):
    """Configures the disk queue in which keyframes wait for the server."""

    folder: str | None = Field(
        default=None, description="Where keyframes wait for the server. Unless given: ~/.local/state/loopline/ROBOT."
    )
    megabytes: PositiveFloat = Field(default=2000.0, description="The most that the spool may hold.")
    keep_megabytes: float = Field(
        default=500.0,
        ge=0,
        description="The most of that for acknowledged keyframes, which a restored server may lack.",
    )
    keep_hours: float = Field(default=24.0, ge=0, description="How long those are kept.")


class StorageSettings(Section):
    """Says where a server keeps older clouds and snapshots. `run`, `up` and `serve` use a folder of their own."""

    url: Annotated[str, AfterValidator(_checked_location)] | None = Field(
        default=None, description="A folder that all services share, or s3://BUCKET/PREFIX. Unless given: Redis."
    )
    folder: Name | None = Field(default=None, description="A new store's own folder there; unless given, random.")
    endpoint: str | None = Field(default=None, pattern=r"^https?://[^/@\s]+", description="The S3 server, if not AWS.")
    region: str | None = Field(default=None, description="The bucket's. Unless given, AWS_REGION or us-east-1.")
    access_key: str | None = Field(default=None, description="Unless given, AWS_ACCESS_KEY_ID or the host's role.")
    secret_key: str | None = Field(default=None, description="Goes with access_key.")
    hot_keyframes: int = Field(default=2048, ge=0, description="How many of a map's newest clouds stay in Redis.")
    upload_megabytes: PositiveFloat = Field(default=20_000.0, description="The largest map that may be uploaded.")
    dense_map: str | None = Field(
        default=None, description="A COPC file of map.name for the gateway to stream. `serve` takes the result's."
    )

    @model_validator(mode="after")
    def _keys_go_together(self) -> "StorageSettings":
        if bool(self.access_key) != bool(self.secret_key):
            raise ValueError("give both access_key and secret_key, or neither")
        return self


class LogSettings(Section):
    """Chooses the format of the services' logs."""

    format: Literal["text", "json"] = Field(default="text", description="text or json, for `loopline service`.")


class Settings(Section):
    """Holds all the settings, by section."""

    robot: Name = Field(default="robot", description="This robot's name.")
    input: InputSettings = InputSettings()
    odometry: OdometrySettings = OdometrySettings()
    loops: LoopSettings = LoopSettings()
    graph: GraphSettings = GraphSettings()
    map: MapSettings = MapSettings()
    occupancy: OccupancySettings = OccupancySettings()
    network: NetworkSettings = NetworkSettings()
    ros: RosSettings = RosSettings()
    security: SecuritySettings = SecuritySettings()
    spool: SpoolSettings = SpoolSettings()
    storage: StorageSettings = StorageSettings()
    log: LogSettings = LogSettings()

    def changed(self, values: Mapping[str, object]) -> "Settings":
        """Returns a copy with other values for these `section.name` keys."""
        tree = self.model_dump()
        for key, value in values.items():
            section, name = key.split(".")
            tree[section][name] = value
        return Settings.model_validate(tree)
