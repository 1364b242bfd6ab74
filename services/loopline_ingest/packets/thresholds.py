"""Thresholds for receiving and decoding sensors' packets."""

from dataclasses import dataclass

from loopline_shared.geometry.time import SECOND


@dataclass(frozen=True)
class UdpThresholds:
    """These bound the buffers and waits for UDP packets."""

    max_fragmented: int = 64  # datagrams being reassembled: bounds memory when fragments are lost
    max_fragment_age: int = SECOND  # ns: a datagram's fragments come within microseconds of each other
    max_record_bytes: int = 1 << 20  # bytes: a capture's record that claims more is damaged
    kept_before_lidar: int = 100  # datagrams: those just before the first LiDAR packet may hold IMU samples
    survey_time: int = SECOND // 4  # ns: every sensor that is running sends within this, whatever its azimuth window
    max_surveyed: int = 3000  # datagrams: bounds that survey if their times do not advance
    max_silence: int = 2 * SECOND  # ns: a LiDAR that gives nothing for longer has stopped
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
    max_frame_span: int = SECOND // 4  # ns: an Ouster's slowest sweep takes 0.2 s
    max_reordering: int = 8  # packets of later sweeps that a sweep with a gap waits for: 13 ms at 1024x10
    remembered_frames: int = 2  # sweeps that have ended, by which late and repeated packets are recognised
    max_ouster_beams: int = 512  # beams: metadata that claims more is not a sensor's
    max_ouster_columns: int = 8192  # columns per sweep: likewise
    velodyne_wrap: int = 500  # 0.01 degrees: a larger step back in azimuth starts a sweep
    max_nmea_age: float = 1.5 * SECOND  # ns: a sentence that seems older means that the clock is not UTC


@dataclass(frozen=True)
class DelayThresholds:
    """These relate the clocks of several LiDARs."""

    window: int = 2 * SECOND  # ns: holds a packet that was not held up, and crystals drift under 1 ms in it
    max_latency: int = SECOND // 2  # ns: a packet that seems later than this shows that its clock was set back
    max_synchronised: int = SECOND // 100  # ns: sensors' latencies differ by up to this, so their stamps are trusted


@dataclass(frozen=True)
class LivoxStartThresholds:
    """These pace the requests that start a Livox."""

    answer_timeout: float = 1  # s: as in Livox-SDK2
    retry: float = 1  # s: the sensor may still be booting
    spin_up: float = 30  # s: left alone after a start, so that a firewall does not get its settings written on and on
    silence: float = 5  # s: without packets, after which it is started again


DELAYS = DelayThresholds()
LIVOX_START = LivoxStartThresholds()
UDP = UdpThresholds()
SWEEPS = SweepThresholds()
