"""Opens a live input by its URL, waiting for the sensor as long as it takes."""

import os
from collections.abc import Callable

from loopline_ingest.interpretation.converter import interpret
from loopline_ingest.packets.datagrams import open_datagrams
from loopline_ingest.packets.network.listening import PORTS, listen, metadata_at
from loopline_ingest.recording import Feed, Notes, Recording, missing_extra
from loopline_ingest.ros.live.thresholds import DDS
from loopline_shared.config.settings import InputSettings
from loopline_shared.errors import InputError


def is_live(path: str | None) -> bool:
    return path is not None and "://" in path


def open_live(settings: InputSettings, notes: Notes, waiting: Callable[[], None]) -> Recording:
    """Opens the live input at `settings.path`.

    `waiting` is called once the ports are open, and then often until data arrives. It may raise to give up.
    """
    url = settings.path or ""
    scheme, _, address = url.partition("://")
    if scheme in PORTS:
        feed = open_datagrams(listen(settings, notes), metadata_at, settings, notes, waiting)
    elif scheme == "ros2":
        feed = _open_dds(address.strip("/") or os.environ.get("ROS_DOMAIN_ID", "0"), settings, notes, waiting)
    else:
        raise InputError(
            f"{url} is not a live input; those are {', '.join(f'{each}://' for each in PORTS)} and ros2://"
        )
    feed.rig = feed.rig.model_copy(update={"live": True})
    return interpret(feed, settings, notes)


def _open_dds(domain: str, settings: InputSettings, notes: Notes, waiting: Callable[[], None]) -> Feed:
    try:
        from loopline_ingest.ros.live.feed import open_graph
    except ImportError:
        raise missing_extra("A live ROS 2 input", "ros2") from None
    if not domain.isdecimal() or int(domain) > DDS.max_domain:
        raise InputError(
            f"{settings.path} should be ros2:// or ros2://DOMAIN_ID, with a domain from 0 to {DDS.max_domain}; "
            f"this one is {domain!r}"
        )
    return open_graph(int(domain), settings, notes, waiting)
