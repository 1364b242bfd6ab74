"""Turns ROS 2's discovery variables into a configuration of Cyclone DDS."""

import logging
import socket
from collections.abc import Mapping
from importlib.metadata import version

from loopline_ingest.ros.live.thresholds import DDS
from loopline_shared.errors import InputError

log = logging.getLogger("ros")

_RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"
_FAST_DDS = "1.15"  # eProsima's vendor id


def cyclone_configuration(environment: Mapping[str, str]) -> str:
    """Returns XML fragments with commas between them. CYCLONEDDS_URI comes last, so that it has the last word."""
    _warn_of_unsupported(environment)
    fragments = _discovery(environment)
    if _is_cyclone_11():
        # Cyclone rejects the type objects of Fast DDS 3, and with them its topics. Names alone still match.
        fragments += f"<Compatibility><IgnoreTypeInformation>{_FAST_DDS}</IgnoreTypeInformation></Compatibility>"
    return f"<CycloneDDS><Domain>{fragments}</Domain></CycloneDDS>,{environment.get('CYCLONEDDS_URI', '')}"


def _discovery(environment: Mapping[str, str]) -> str:
    no_multicast = "<AllowMulticast>false</AllowMulticast>"
    if environment.get("ROS_LOCALHOST_ONLY") == "1":  # as in ROS, it overrules the range and the peers
        loopback = '<Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces>'
        return f"<General>{loopback}{no_multicast}</General>{_unicast_discovery([])}"
    reach = environment.get(_RANGE) or "SUBNET"
    if reach == "SYSTEM_DEFAULT":
        return ""
    if reach == "OFF":
        raise InputError(f"{_RANGE} is OFF, so no sensor can be found; set it to LOCALHOST or SUBNET")
    if reach not in ("LOCALHOST", "SUBNET"):
        raise InputError(f"{_RANGE} is {reach!r}; it should be LOCALHOST, SUBNET or SYSTEM_DEFAULT")
    peers = [peer.strip() for peer in environment.get("ROS_STATIC_PEERS", "").split(";") if peer.strip()]
    return (f"<General>{no_multicast}</General>" if reach == "LOCALHOST" else "") + _unicast_discovery(peers)


def _unicast_discovery(peers: list[str]) -> str:
    """Listens on a well-known port, and calls those of this host and of each peer."""
    listed = "".join(f'<Peer address="{address}"/>' for address in ("127.0.0.1", *map(_address_of, peers)))
    # By default Cyclone stops calling after 30 s, and would miss a node that starts later.
    persistence = "<InitialLocatorPruneDelay>inf</InitialLocatorPruneDelay>" if _is_cyclone_11() else ""
    return (
        "<Discovery><ParticipantIndex>auto</ParticipantIndex>"
        f"<MaxAutoParticipantIndex>{DDS.max_participant_index}</MaxAutoParticipantIndex>"
        f"<SPDPInterval>{DDS.announcement_period} s</SPDPInterval>"
        f"{persistence}<Peers>{listed}</Peers></Discovery>"
    )


def _address_of(peer: str) -> str:
    try:
        return socket.gethostbyname(peer)
    except (OSError, UnicodeError):
        raise InputError(
            f"ROS_STATIC_PEERS names {peer!r}, which has no IPv4 address; separate hosts with semicolons"
        ) from None


def _warn_of_unsupported(environment: Mapping[str, str]) -> None:
    if environment.get("ROS_DISCOVERY_SERVER"):
        log.warning("ROS_DISCOVERY_SERVER is set, but Loopline cannot use a discovery server, nor see its clients")
    if "zenoh" in environment.get("RMW_IMPLEMENTATION", ""):
        log.warning("RMW_IMPLEMENTATION is Zenoh, but Loopline speaks only DDS, and will not see its nodes")


def _is_cyclone_11() -> bool:
    """Earlier releases refuse a configuration with the elements that are newer than they are."""
    return int(version("cyclonedds").split(".")[0]) >= 11
