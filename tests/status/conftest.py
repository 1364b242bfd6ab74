import tempfile
from dataclasses import replace

import pytest

# By module: its table of thresholds, and the waits that are cut short.
SHORTER = {
    "loopline_odometry.uplink.link.LINK": {"poll_seconds": 0.01, "stuck_seconds": 0.0},
    "loopline_odometry.service.UPLINK": {"closing_seconds": 0.0},
    "loopline_maps.service.SERVICE": {"poll_seconds": 0.01},
    "loopline_shared.store.redis.roster.ROSTER": {"write_seconds": 0.0},
    "loopline_shared.transport.keys.KEYRING": {"reread_interval": 0.0},
    "loopline_shared.transport.channel.CHANNEL": {"redial_after": 0.1, "event_interval": 0.0},
}


@pytest.fixture
def shorten(monkeypatch):
    def change(table, **values):
        module, _, name = table.rpartition(".")
        monkeypatch.setattr(table, replace(getattr(__import__(module, fromlist=[name]), name), **values))

    return change


@pytest.fixture(autouse=True)
def _short_waits_and_own_pulse_files(shorten, monkeypatch, tmp_path):
    for table, values in SHORTER.items():
        shorten(table, **values)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
