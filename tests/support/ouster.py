"""Captures that Ouster's SDK wrote and decoded (tests/fixtures/make_ouster.py), and how Loopline's reading differs."""

import json
from pathlib import Path

import numpy as np

from loopline_ingest.packets.network.capture import open_capture, read_datagrams
from loopline_ingest.recording import IMU, Notes, RawCloud
from loopline_shared.config.settings import InputSettings

FIXTURES = Path(__file__).parents[1] / "fixtures/ouster"


class Reference:
    """One .npz, with its capture unpacked into `folder` under the names that ouster-cli gives."""

    def __init__(self, path, folder):
        self.sdk = dict(np.load(path))
        self.capture, self.metadata = folder / "drive.pcap", json.loads(str(self.sdk["metadata"]))
        self.capture.write_bytes(self.sdk["capture"].tobytes())
        (folder / "drive_0.json").write_text(json.dumps(self.metadata))

    @property
    def datagrams(self):
        return list(read_datagrams(self.capture, Notes()))

    def differences(self, capture=None, **settings):
        """The largest difference of each quantity. Raises AssertionError if the sweeps, returns or samples differ."""
        sdk, self.notes = self.sdk, Notes()
        arrivals = list(open_capture(capture or self.capture, InputSettings(**settings), self.notes).arrivals)
        clouds = [each.data for each in arrivals if isinstance(each.data, RawCloud)]
        beams = sdk["xyz"].shape[1]
        assert [len(cloud.fields) // beams for cloud in clouds] == sdk["columns"].tolist()
        fields = np.concatenate([cloud.fields for cloud in clouds])
        xyz = np.column_stack([fields[axis] for axis in "xyz"]).reshape(sdk["xyz"].shape)
        assert np.array_equal(np.isnan(xyz), np.isnan(sdk["xyz"]))
        times = np.concatenate([cloud.stamp + cloud.fields["t"].astype(np.int64) for cloud in clouds])
        samples = [each.data for each in arrivals if each.sensor == IMU]
        stamps = np.array([each.stamp for each in samples], np.int64)
        force, rate = np.reshape([each[1:] for each in samples], (-1, 2, 3)).swapaxes(0, 1)
        assert len(stamps) == len(sdk["imu_times"])
        return {
            "metres": float(np.nanmax(np.linalg.norm(xyz - sdk["xyz"], axis=2))),
            "reflectivity": int(np.abs(fields["reflectivity"].astype(int) - sdk["reflectivity"].ravel()).max()),
            "point ns": int(np.abs(times - np.repeat(sdk["times"].astype(np.int64), beams)).max()),
            "IMU ns": int(np.abs(stamps - sdk["imu_times"].astype(np.int64)).max(initial=0)),
            "m/s2": float(np.abs(force - sdk["acceleration"]).max(initial=0)),
            "rad/s": float(np.abs(rate - sdk["angular_velocity"]).max(initial=0)),
        }


# Points are float32, and the made-up ranges reach 1 km. The SDK scales legacy IMU samples in float32.
TOLERANCES = {"metres": 3e-4, "reflectivity": 0, "point ns": 0, "IMU ns": 0, "m/s2": 2e-6, "rad/s": 1e-7}


def too_large(differences):
    return {name: value for name, value in differences.items() if not value <= TOLERANCES[name]}
