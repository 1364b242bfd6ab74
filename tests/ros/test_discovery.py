"""Which real nodes Loopline finds under each of ROS 2's discovery variables, on this host and on another."""

import pytest
from support import ros
from support.hosts import Network
from support.processes import wait_for

pytestmark = pytest.mark.slow

RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"
THERE = "10.77.0.2"
# The variables, and the nodes that ROS's own tables say are found.
CASES = {
    "subnet": ({}, {"here_localhost", "there_subnet"}),
    "localhost": ({RANGE: "LOCALHOST"}, {"here_localhost"}),
    "static peer": (
        {RANGE: "LOCALHOST", "ROS_STATIC_PEERS": f"{THERE};"},
        {"here_localhost", "there_subnet", "there_localhost"},
    ),
    "localhost only": ({"ROS_LOCALHOST_ONLY": "1", "ROS_STATIC_PEERS": THERE}, {"here_localhost"}),
}


def topics_of(nodes):
    return {f"/{distribution}/{node}" for distribution in ros.DISTRIBUTIONS for node in nodes}


@pytest.fixture(scope="module")
def found():
    """All cases run side by side, so that one which finds too much has had as long as the others needed."""
    for distribution in ros.DISTRIBUTIONS:
        ros.python_of(distribution)
    with Network() as network:
        hosts = {"here": network.host(), "there": network.host()}
        assert hosts["there"].address == THERE
        loopline = {case: ros.Node(network, hosts["here"], **variables) for case, (variables, _) in CASES.items()}
        wait_for(lambda: all("topics" in node.state for node in loopline.values()))
        for topic in topics_of({"here_localhost", "there_subnet", "there_localhost"}):
            _, distribution, name = topic.split("/")
            host, reach = name.split("_")
            ros.Node(network, hosts[host], distribution, **{RANGE: reach.upper()}).do("advertise", topic, ros.CLOUD)

        def seen(case):
            return {topic for topic in loopline[case].state["topics"] if topic.split("/")[1] in ros.DISTRIBUTIONS}

        wait_for(lambda: all(seen(case) >= topics_of(nodes) for case, (_, nodes) in CASES.items()), seconds=90)
        return {case: seen(case) for case in CASES}


@pytest.mark.parametrize("case", CASES)
def test_loopline_finds_what_a_ros_node_would(found, case):
    assert found[case] == topics_of(CASES[case][1])
