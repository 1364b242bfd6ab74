"""Discovery variables that cannot work, or that Loopline does not support."""

import pytest

from loopline_ingest.ros.live.discovery import cyclone_configuration
from loopline_shared.errors import InputError

pytest.importorskip("cyclonedds")


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"ROS_AUTOMATIC_DISCOVERY_RANGE": "OFF"}, "is OFF, so no sensor can be found"),
        ({"ROS_AUTOMATIC_DISCOVERY_RANGE": "lan"}, "is 'lan'; it should be"),
        ({"ROS_STATIC_PEERS": "a..b"}, "names 'a..b', which has no IPv4 address"),
    ],
)
def test_an_error_names_the_variable(variables, cause):
    with pytest.raises(InputError, match=f"{next(iter(variables))} {cause}"):
        cyclone_configuration(variables)


@pytest.mark.parametrize(
    ("name", "value"), [("ROS_DISCOVERY_SERVER", "127.0.0.1:11811"), ("RMW_IMPLEMENTATION", "rmw_zenoh_cpp")]
)
def test_what_is_not_supported_is_reported(caplog, name, value):
    cyclone_configuration({name: value})
    assert name in caplog.text


def test_the_system_default_leaves_discovery_to_the_users_own_configuration():
    variables = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT", "CYCLONEDDS_URI": "file:///etc/cyclone.xml"}
    configuration = cyclone_configuration(variables)
    assert "<Discovery>" not in configuration and configuration.endswith(",file:///etc/cyclone.xml")
