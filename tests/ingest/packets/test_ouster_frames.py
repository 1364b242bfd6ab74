"""An Ouster's packets make the same sweeps in any order, and what is missing or doubled is counted."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.ouster import FIXTURES, Reference

from loopline_ingest.packets.ouster.decoder import Ouster
from loopline_ingest.packets.ouster.metadata import Metadata
from loopline_ingest.recording import Notes

PER_SWEEP, SWEEP = 16, 10**8
METADATA = """{"lidar_mode": "256x10", "udp_profile_lidar": "RNG15_RFL8_NIR8", "beam_altitude_angles": [0, 5],
    "beam_azimuth_angles": [0, 0], "lidar_to_sensor_transform": I, "imu_to_sensor_transform": I}""".replace(
    ": I", f": {np.eye(4).ravel().tolist()}"
)


def packets(frame_ids, start=10**10):
    column = np.dtype([("time", "<u8"), ("id", "<u2"), ("status", "<u2"), ("range", "<u4", 2)])
    made = []
    for index, frame_id in enumerate(frame_ids):
        columns = np.ones(256, column)
        columns["id"], columns["range"] = np.arange(256), 100 + index
        columns["time"] = start + index * SWEEP + np.arange(256) * (SWEEP // 256)
        header = b"\1\0" + frame_id.to_bytes(2, "little") + bytes(28)
        made += [header + part.tobytes() + bytes(32) for part in np.split(columns, PER_SWEEP)]
    return made


def decoded(stream):
    sensor = Ouster(Metadata(METADATA, "test"), notes := Notes())
    clouds = [cloud for packet in stream for cloud in sensor.feed(packet)] + sensor.finish()
    counts = {name.removesuffix("_packets"): count for name, count in notes.packets.items() if count}
    return [(cloud.stamp, cloud.fields.tobytes()) for cloud in clouds], counts


WRAPPING = packets([65534, 65535, 0, 1])
INDICES = st.integers(0, len(WRAPPING) - 1)


@given(seed=st.integers(0, 10**6), doubled=st.sets(INDICES), lost=st.sets(st.integers(16, 47), max_size=7))
def test_swapped_doubled_and_lost_packets_cost_only_what_is_lost(seed, doubled, lost):
    kept = [index for index in range(len(WRAPPING)) if index not in lost]
    sent = np.array([*kept, *sorted(doubled - lost)])
    shuffled = sent[np.argsort(sent + np.random.default_rng(seed).uniform(0, 5, len(sent)))]
    sweeps, counts = decoded(WRAPPING[index] for index in shuffled)
    assert len(sweeps) == 4
    assert sum(len(fields) for _, fields in sweeps) * PER_SWEEP == len(decoded(WRAPPING[:16])[0][0][1]) * len(kept)
    assert sweeps == decoded(WRAPPING[index] for index in kept)[0]
    assert counts == {name: n for name, n in {"repeated": len(doubled - lost), "lost": len(lost)}.items() if n}


def test_a_whole_sweep_does_not_wait_for_the_next():
    sensor = Ouster(Metadata(METADATA, "test"), Notes())
    assert [len(sensor.feed(packet)) for packet in WRAPPING[:16]] == [0] * 15 + [1]


def test_halves_of_two_frames_are_not_joined():
    sweeps, counts = decoded(WRAPPING[:24] + WRAPPING[40:])
    assert [len(fields) / len(sweeps[0][1]) for _, fields in sweeps] == [1, 0.5, 0.5, 1]
    assert counts == {"lost": 16}


def test_a_packet_that_is_far_too_late_ends_no_sweep():
    late = [*WRAPPING[:20], *WRAPPING[21:46], WRAPPING[20], *WRAPPING[46:55], WRAPPING[3], *WRAPPING[55:]]
    sweeps, counts = decoded(late)
    assert sweeps == decoded(WRAPPING[:20] + WRAPPING[21:])[0]
    assert counts == {"lost": 1, "late": 1, "unused": 1}


@pytest.mark.parametrize(
    "stream", [packets([5, 6]) + packets([5, 6], start=10**9), packets([0] * 4)], ids=["a restart", "a simulator"]
)
def test_a_frame_id_that_comes_again_is_another_sweep(stream):
    sweeps, counts = decoded(stream)
    assert (len(sweeps), counts) == (4, {})


@pytest.mark.parametrize("name", ["LEGACY", "RNG15_RFL8_NIR8", "FUSA_RNG15_RFL8_NIR8_DUAL", "variant"])
def test_each_header_gives_the_frame_id_that_the_sdk_wrote(name, tmp_path):
    reference = Reference(FIXTURES / f"{name}.npz", tmp_path)
    layout = Metadata(str(reference.sdk["metadata"]), name).layout
    found = [layout.frame_id(each.payload) for each in reference.datagrams if each.port == 7502]
    assert found == [65535] * 2 + [0 if name in ("LEGACY", "RNG15_RFL8_NIR8") else 65536] * 2
