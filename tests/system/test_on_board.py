"""A robot that localizes on board: with its server, after a reboot without it, and from a map folder alone."""

import time

import httpx
import numpy as np
from support import scenes
from support.city import end_of
from support.posed import posed_keyframes
from support.processes import loopline as command
from support.processes import wait_for
from support.site import Here, Site, get

import loopline
from loopline.simulator.bag import write_drive
from loopline_shared.messages import Imu, Upload

LOCALIZING = {"map.localize": True, "robot": "rover"}


def drive_on(sender, messages):
    for each in messages:
        if isinstance(each, Imu):
            sender.send_imu(each.stamps / 1e9, each.acceleration, each.angular_velocity)
        else:
            sender.send_scan(each.stamp / 1e9, each.points, each.offsets, each.intensity)


def pose_at(port, scan):
    def answer():
        pose = get(Here, port, "/v1/pose")
        return pose if pose and pose["stamp"] > scan.stamp / 1e9 - 0.01 else None

    return wait_for(answer)


class Feeder:
    """Sends a drive a scan at a time, each once the last one's pose has come back."""

    def __init__(self, drive):
        self._messages, self.drive = drive.messages(), drive

    def until(self, sender, port, status, silent=0):
        """The first `silent` scans get no pose, as odometry is still starting."""
        for count in range(60):
            samples, scan = next(self._messages), next(self._messages)
            drive_on(sender, [samples, scan])
            if count >= silent and (pose := pose_at(port, scan))["status"] == status:
                return pose
            time.sleep(0.1)  # as a sensor would; the server passes a given pose on twice a second
        raise AssertionError(f"never {status}")

    def error(self, pose, map_from_world):
        truth = map_from_world @ self.drive.truth([round(pose["stamp"] * 1e9)])[0]
        return np.linalg.norm(pose["position"] - truth[:3, 3])


def test_a_robot_fetches_the_map_takes_a_pose_and_after_a_reboot_needs_no_server(tmp_path):
    keyframes, changed = posed_keyframes(scenes.lap(), range(0, 180, 3)), scenes.lap()
    for side in (-1, 1):
        changed.world.box((26, 3 * side, 2), (18, 0.5, 4), 0.5)
    upload, feeder = Upload(batch=0, keyframes=keyframes, ends=[end_of(keyframes[-1])]), Feeder(changed)
    with Site(tmp_path, **{"loops.enabled": False}) as site:
        http, edge, sensors = site.ports["http"], site.ports["edge"], site.settings["network.sensors"]
        server = site.start_server("maps", "graph", "gateway")
        wait_for(lambda: site.read(lambda _: site.store.write([upload]) or True))
        map_from_world = site.finished().pose(0) @ np.linalg.inv(keyframes[0].odom_from_lidar)
        odometry = site.start("odometry", **LOCALIZING)
        site.start("gateway", **{"network.on_robot": True, "network.http_port": edge}).ready()
        clients = {port: loopline.Client(f"http://127.0.0.1:{port}") for port in (http, edge)}
        with loopline.Sender(sensors, changed.imu_from_lidar, live=False) as sender:
            first = feeder.until(sender, http, "localized", silent=40)
            assert (first["frame"], first["match_age"], first["hypotheses"]) == ("map", 0, 1)
            assert 0.01**2 < first["covariance"][0][0] < 0.1**2 and feeder.error(first, map_from_world) < 0.05
            for port, client in clients.items():
                client.set_pose(np.eye(4))
                lost = feeder.until(sender, port, "not localized")
                assert lost["frame"] == "odom"
                assert feeder.error(feeder.until(sender, port, "localized"), map_from_world) < 0.05
        view, changes = site.finished(runs=2), clients[http].changes()
        clouds = sum(map(bool, view.source.clouds(view.log.nodes.tolist()))) - len(keyframes)
        assert 0 < len(changes) == clouds < 6
        points = httpx.get(f"http://127.0.0.1:{http}/v1/changes/{changes[0]['id']}.bin", trust_env=False).content
        assert len(points) > 16 * 1000

        wait_for((tmp_path / "spool/maps/default/last-pose-rover").exists)
        for each in (odometry, *server.values()):
            each.kill()
        site.start("odometry", **LOCALIZING).ready()
        with loopline.Sender(sensors, changed.imu_from_lidar) as sender:
            again = feeder.until(sender, edge, "localized", silent=20)
        assert again["run"] != first["run"] and feeder.error(again, map_from_world) < 0.05


def test_run_localizes_in_a_plain_cloud(lap_result, tmp_path):
    bag = write_drive(scenes.lap(), tmp_path, 3.0)
    done = command("run", bag, "--map", lap_result / "map.pcd", "--localize", "-o", tmp_path / "poses", "--strict")
    assert done.returncode == 0, done.stderr
    ours, theirs = (np.loadtxt(each / "trajectory.tum")[:29, 1:4] for each in (tmp_path / "poses", lap_result))
    assert np.allclose(ours, theirs, atol=0.05)
