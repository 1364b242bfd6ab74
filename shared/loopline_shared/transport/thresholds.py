"""The timeouts and queue bounds of the transport."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ChannelThresholds:
    """Sets how a socket notices a lost peer, and how it reconnects."""

    robot_heartbeat_ms: int = 2000  # milliseconds between a robot's pings, which show whether the uplink is alive
    robot_silence_ms: int = 30_000  # milliseconds: then it dials afresh, which beats waiting out TCP's back-off
    server_heartbeat_ms: int = 10_000  # milliseconds between the server's pings to each robot
    server_silence_ms: int = 120_000  # milliseconds: then the server frees the connection of a vanished robot
    connect_timeout_ms: int = 4000  # milliseconds: an unanswered attempt on the uplink is then made afresh
    probe_seconds: float = 4.0  # seconds for a probe: five round trips by satellite, or a failed ARP lookup
    first_reconnect_ms: int = 50  # milliseconds: short, as the other side may only be starting
    longest_reconnect_ms: int = 500  # milliseconds: bounds the back-off, and so the delay after an outage
    redial_after: float = 2.0  # seconds after a refused handshake: the key may have been allowed since
    warning_interval: float = 60.0  # seconds: refused handshakes must not fill the log
    event_interval: float = 0.1  # seconds between reads of the socket's events, which need not follow every message
    largest_copied_part: int = 4 << 20  # bytes: to free a part that is only lent takes a socket and two other threads
    most_malformed: int = 100  # frames in one call: a flood must not keep the caller from its other work
    most_refused_keys: int = 100  # remembered between two looks: anybody can make up keys


CHANNEL = ChannelThresholds()


@dataclass(frozen=True)
class InboxThresholds:
    """Bounds what live input may queue."""

    most_live_scans: int = 5  # scans: then the oldest is dropped, which bounds the latency
    most_live_messages: int = 5000  # messages: bounds the memory when no scans come


INBOX = InboxThresholds()


@dataclass(frozen=True)
class KeyringThresholds:
    """Sets how keys and tokens are read."""

    reread_interval: float = 1.0  # seconds: a robot can be added or removed while the server runs
    shortest_token: int = 16  # characters: the same as the settings require


KEYRING = KeyringThresholds()
