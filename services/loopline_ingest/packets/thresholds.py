"""Thresholds for receiving and decoding sensors' packets."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class UdpThresholds:
    """These bound the buffers and waits for UDP packets."""

    max_fragmented: int = 64  # datagrams being reassembled: bounds memory when fragments are lost
    max_record_bytes: int = 1 << 20  # bytes: a capture's record that claims more is damaged
    kept_before_lidar: int = 100  # datagrams: those just before the first LiDAR packet may hold IMU samples
    idle_time: float = 0.3  # s: after this silence, the sweep in progress is passed on
    queue: int = 5000  # datagrams: bounds memory when decoding falls behind
    socket_buffer: int = 4 << 20  # bytes: holds packets until the receiving thread runs
    metadata_timeout: float = 5  # s: bounds the wait for an Ouster's HTTP answer
    max_metadata_bytes: int = 1 << 20  # bytes: bounds that answer


@dataclass(frozen=True)
class SweepThresholds:
    """These decide where one sweep ends in a stream of packets."""

    livox_duration: int = SECOND // 10  # ns: its pattern never repeats, so a scan is a stretch of time
    max_packet_gap: int = SECOND // 5  # ns: after a longer gap, a packet belongs to another sweep
    max_ouster_beams: int = 512  # beams: metadata that claims more is not a sensor's
    max_ouster_columns: int = 8192  # columns per sweep: likewise
    velodyne_wrap: int = 500  # 0.01 degrees: a larger step back in azimuth starts a sweep
    max_nmea_age: float = 1.5 * SECOND  # ns: a sentence that seems older means that the clock is not UTC


UDP = UdpThresholds()
SWEEPS = SweepThresholds()
