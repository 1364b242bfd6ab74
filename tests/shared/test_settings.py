import pytest

from loopline_shared.configuration import load_settings, to_commented_yaml, to_yaml
from loopline_shared.errors import InputError
from loopline_shared.settings import Settings


def test_later_layers_win(tmp_path, monkeypatch):
    (file := tmp_path / "a.yaml").write_text("odometry:\n  points: 1000\n  max_range: 50\n  min_range: 2\nloops:\n")
    monkeypatch.setenv("LOOPLINE_ODOMETRY__POINTS", "2000")
    monkeypatch.setenv("LOOPLINE_ODOMETRY__MAX_RANGE", "60")
    settings = load_settings(file, "default", ["odometry.points=3000", "robot=007"])
    assert (settings.odometry.min_range, settings.odometry.max_range, settings.odometry.points) == (2, 60, 3000)
    assert settings.robot == "007"


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("odometry.max_rnage=3", "did you mean 'odometry.max_range'"),
        ("points=3", "did you mean 'odometry.points'"),
        ("odometry.points=many", "odometry.points in --set"),
        ("odometry.max_range=nan", "finite"),
        ("odometry.min_range=400", "below max_range"),
        ("input.imu_from_lidar=[1,2,3]", "7 numbers"),
        ("input.imu_from_lidar=[0,0,0,0,0,0,0]", "not a rotation"),
        ("robot=../x", "robot"),
        ("odometry", "key=value"),
    ],
)
def test_a_bad_setting_is_named(assignment, words):
    with pytest.raises(InputError, match=words):
        load_settings(assignments=[assignment])


def test_an_unknown_variable_is_an_error(monkeypatch):
    monkeypatch.setenv("LOOPLINE_SPEED", "1")
    with pytest.raises(InputError, match="LOOPLINE_SPEED"):
        load_settings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (file := tmp_path / "a.yaml").write_bytes("# réglages\r\nOdometry:\r\n  points: 1234\r\n".encode(encoding))
    assert load_settings(file).odometry.points == 1234


@pytest.mark.parametrize("write", [to_commented_yaml, to_yaml])
def test_what_is_printed_reads_back_and_shows_no_password(tmp_path, write):
    settings = Settings().changed({"input.path": "a: b/é.bag", "input.imu_from_lidar": [1, 2, 3, 0, 0, 0, 1]})
    text = write(settings.changed({"network.redis": "redis://:hunter2@127.0.0.1:6379"}))
    (file := tmp_path / "a.yaml").write_text(text)
    assert load_settings(file) == settings
    assert "hunter2" not in text
