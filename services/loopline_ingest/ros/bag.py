"""Makes a feed from a bag, by reading ahead in it for frames and transforms."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path

from loopline_ingest.recording import Feed, Notes
from loopline_ingest.ros import decoding
from loopline_ingest.ros.containers.storage import Buffer, Container, LoggedMessage, Topic
from loopline_ingest.ros.feed import FeedBuilder
from loopline_ingest.ros.frames import FrameTree
from loopline_ingest.ros.thresholds import TOPICS
from loopline_shared.config.settings import InputSettings


def open_bag(bag: Container, name: Path, settings: InputSettings, notes: Notes) -> Feed:
    """Chooses the sensors' topics, and looks up their extrinsics in TF."""
    return _BagFeedBuilder(bag, name, settings, notes).build()


class _BagFeedBuilder(FeedBuilder):
    """Makes the feed of a bag, whose topics are all known at the start."""

    _bag: Container

    def __init__(self, bag: Container, name: Path, settings: InputSettings, notes: Notes) -> None:
        super().__init__(_read_frames(bag), name, settings, notes)
        self._bag, self._topics = bag, bag.topics

    def _sample_of(self, topic: Topic) -> Buffer | None:
        return next((message.data for message in self._bag.read([topic.name])), None)

    def _messages(self) -> Iterable[LoggedMessage]:
        return self._bag.read(self._routes)


def _read_frames(bag: Container) -> FrameTree:
    tree = FrameTree()
    for topic in (topic for topic in bag.topics if topic.type in decoding.TF_TYPES):
        for message in islice(bag.read([topic.name]), min(TOPICS.recorded_tf_messages, topic.count)):
            with suppress(ValueError):
                for _, parent, child, pose in decoding.decode_transforms(topic, message.data):
                    tree.add(parent, child, pose, static=topic.name.endswith("static"))
    return tree
