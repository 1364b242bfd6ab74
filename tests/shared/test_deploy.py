"""Checks the Kubernetes manifests against the settings."""

from pathlib import Path

import yaml

from loopline_shared.config.layers import load_settings


def test_the_kubernetes_manifests_name_real_settings_and_services(monkeypatch):
    documents = list(yaml.safe_load_all((Path(__file__).parents[2] / "deploy/kubernetes.yaml").read_text()))
    pods = {
        each["metadata"]["name"]: each["spec"]["template"]["spec"] for each in documents if each["kind"] == "Deployment"
    }
    ports = {
        each["metadata"]["name"]: each["spec"]["ports"][0]["port"] for each in documents if each["kind"] == "Service"
    }
    assert set(pods) == {"maps", "loops", "graph", "gateway"}
    for variable in pods["gateway"]["containers"][0]["env"] + pods["maps"]["containers"][0]["env"][:-1]:
        monkeypatch.setenv(variable["name"], variable.get("value", ""))
    network = load_settings().network
    assert network.queries == f"tcp://maps:{ports['maps']}"
    assert network.redis.endswith(f"@redis:{ports['redis']}")
    assert network.uplink.endswith(f":{ports['uplink']}")
