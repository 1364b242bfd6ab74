"""Converts an Ouster's packets into clouds and IMU samples."""

import numpy as np

from loopline_ingest.folders.point_files import structured
from loopline_ingest.packets.ouster.frames import FrameAssembler, Sweep
from loopline_ingest.packets.ouster.imu import imu_samples, is_imu_packet
from loopline_ingest.packets.ouster.metadata import Metadata
from loopline_ingest.recording import Notes, Raw, RawCloud


class Ouster:
    """Decodes one Ouster's packets by its metadata. It implements lidars.Sensor."""

    name = "Ouster"

    def __init__(self, metadata: Metadata, notes: Notes) -> None:
        self.metadata = metadata
        self.imu_from_lidar = metadata.imu_from_lidar
        self.newest_stamp = 0
        self._layout = metadata.layout
        self._notes = notes
        self._label = f"Ouster {metadata.serial}" if metadata.serial else "the Ouster"
        self._frames = FrameAssembler(metadata.window, self._layout.columns_per_packet, self._label, notes)

    def feed(self, packet: bytes) -> list[Raw]:
        if self._layout.fits(packet):
            return self._add_columns(packet)
        if is_imu_packet(packet):
            return [*imu_samples(packet)]
        raise ValueError(f"a packet has {len(packet)} bytes, where the Ouster's metadata implies {self._layout.size}")

    def finish(self) -> list[Raw]:
        return [self._cloud(sweep) for sweep in self._frames.finish()]

    def _add_columns(self, packet: bytes) -> list[Raw]:
        columns = self._layout.columns(packet)
        valid = columns["status"] & 1 == 1
        if not valid.any():
            what = f"packets of {self._label} without a valid column"
            self._notes.skip_packets("unused", what, f"in frame {self._layout.frame_id(packet)}")
            return []
        columns = columns if valid.all() else columns[valid]
        if (last := columns["id"].max()) >= (count := self.metadata.rays.shape[1]):
            raise ValueError(f"a packet has column {last}, where the Ouster's metadata has {count} columns")
        self.newest_stamp = int(columns["time"][-1]) % 2**62
        return [self._cloud(sweep) for sweep in self._frames.add(self._layout.frame_id(packet), columns)]

    def _cloud(self, sweep: Sweep) -> RawCloud:
        ids, times = (np.concatenate([columns[name] for columns in sweep]) for name in ("id", "time"))
        ranges, reflectivity = (
            np.concatenate([columns["pixels"][name] for columns in sweep]) for name in ("range", "reflectivity")
        )
        profile, rays, origins = self._layout.profile, self.metadata.rays, self.metadata.origins
        metres = (ranges & profile.range_mask).astype(np.float32) * np.float32(profile.millimetres / 1e3)
        metres[metres == 0] = np.nan
        x, y, z = (rays.take(ids, axis=1) * metres + origins.take(ids, axis=1)).reshape(3, -1)
        offsets = np.repeat((times - times[0]).astype(np.uint32), metres.shape[1])
        fields = structured({"x": x, "y": y, "z": z, "reflectivity": reflectivity.ravel(), "t": offsets})
        return RawCloud(int(times[0]) % 2**62, fields)
