"""Opens a bag: looks at its first seconds to learn the rig, then streams it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from loopline_ingest.clouds import CloudLayout, RawCloud
from loopline_ingest.imu_units import ImuUnits
from loopline_ingest.mounting import choose_antenna, choose_mount
from loopline_ingest.recording import ImuSample, Notes, Reading, Recording
from loopline_ingest.ros import decoding
from loopline_ingest.ros.containers import Bag
from loopline_ingest.ros.frames import FrameTree
from loopline_ingest.ros.storage import Logged, Topic
from loopline_ingest.ros.topics import choose_beside, choose_lidar
from loopline_shared.errors import InputError
from loopline_shared.messages import Rig
from loopline_shared.settings import InputSettings


def open_bag(files: Sequence[Path], settings: InputSettings, notes: Notes) -> Recording:
    bag = Bag(files, notes)
    lidar = choose_lidar(bag.topics, settings.lidar_topic, str(files[0]))
    notes.chose("LiDAR", f"{lidar.name} ({lidar.type}, {lidar.count} messages)")
    imu = gnss = None
    if settings.use_imu:
        imu, words = choose_beside(lidar, bag.topics, decoding.IMU_TYPES, settings.imu_topic, "input.imu_topic")
        notes.chose("IMU", words)
    if settings.use_gnss:
        gnss, words = choose_beside(lidar, bag.topics, decoding.FIX_TYPES, settings.gnss_topic, "input.gnss_topic")
        notes.chose("GNSS", words)

    first = _first_messages(bag, {topic: count for topic, count in ((lidar, 5), (imu, 200), (gnss, 1)) if topic})
    layout = _find_layout(lidar, first[lidar.name], notes)
    frames, lidar_frame = _read_frames(bag), _frame_of(lidar, first[lidar.name])
    units = mount = None
    if imu and first[imu.name]:
        units = ImuUnits(_imu_samples(imu, first[imu.name]), settings, notes)
        imu_frame = _frame_of(imu, first[imu.name])
        source = f"TF between {imu_frame!r} and {lidar_frame!r}"
        mount = choose_mount(frames.lookup(imu_frame, lidar_frame), source, settings, notes)
    if gnss:
        antenna = choose_antenna(frames.lookup(lidar_frame, _frame_of(gnss, first[gnss.name])), settings, notes)

    def decode(message: Logged) -> Reading | None:
        if message.topic == lidar.name:
            return layout.to_scan(decoding.decode_cloud(lidar, message.data))
        if imu and units and message.topic == imu.name:
            return units.to_si(decoding.decode_imu(imu, message.data))
        return decoding.decode_fix(gnss, message.data, antenna) if gnss and message.topic == gnss.name else None

    def readings() -> Iterator[Reading]:
        for message in bag.read([topic.name for topic in (lidar, imu, gnss) if topic]):
            try:
                if reading := decode(message):
                    yield reading
            except ValueError as error:
                notes.skip(f"unreadable messages on {message.topic}", error)

    return Recording(Rig(imu_from_lidar=mount), lidar.count, units is not None, readings())


def _first_messages(bag: Bag, counts: dict[Topic, int]) -> dict[str, list[Logged]]:
    wanted = {topic.name: min(count, topic.count) for topic, count in counts.items()}
    found: dict[str, list[Logged]] = defaultdict(list)
    for message in bag.read(wanted):
        if len(found[message.topic]) < wanted[message.topic]:
            found[message.topic].append(message._replace(data=bytes(message.data)))  # a view would pin its chunk
        if all(len(found[name]) == count for name, count in wanted.items()):
            break
    return found


def _find_layout(lidar: Topic, messages: Sequence[Logged], notes: Notes) -> CloudLayout:
    clouds: list[RawCloud] = []
    cause = "it has no whole message"
    for message in messages:
        try:
            clouds.append(decoding.decode_cloud(lidar, message.data))
        except ValueError as error:
            cause = str(error)
    try:
        if clouds:
            return CloudLayout(clouds, notes)
    except ValueError as error:
        cause = str(error)
    raise InputError(f"cannot use the clouds on {lidar.name}: {cause}")


def _imu_samples(imu: Topic, messages: Sequence[Logged]) -> list[ImuSample]:
    samples = []
    for message in messages:
        with suppress(ValueError):  # counted when the bag is streamed
            samples.append(decoding.decode_imu(imu, message.data))
    return samples


def _frame_of(topic: Topic, messages: Sequence[Logged]) -> str:
    for message in messages:
        with suppress(ValueError):
            return decoding.read_header(topic, message.data)[1]
    return topic.name


def _read_frames(bag: Bag) -> FrameTree:
    tree = FrameTree()
    for topic in (topic for topic in bag.topics if topic.type in decoding.TF_TYPES):
        for message in islice(bag.read([topic.name]), min(topic.count, 200)):
            with suppress(ValueError):
                for link in decoding.decode_transforms(topic, message.data):
                    tree.add(*link, static=topic.name.endswith("static"))
    return tree
