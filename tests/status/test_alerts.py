"""Checks the alert rules. tests/system/test_gateway.py checks that a running stack serves the metrics they name."""

import shutil
import subprocess

import pytest
from support.alerts import RULES, metrics_in_rules, rules

RULE_TESTS = RULES.with_suffix(".test.yml")


@pytest.mark.parametrize(("verb", "file"), [("check", RULES), ("test", RULE_TESTS)])
def test_promtool_passes_the_rules(verb, file):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    done = subprocess.run(["promtool", verb, "rules", file], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_rule_has_a_test_and_its_selectors_are_found():
    assert [rule["alert"] for rule in rules() if rule["alert"] not in RULE_TESTS.read_text()] == []
    assert {("loopline_robot_spool_bytes",), ("loopline_lag", "service", "graph")} <= metrics_in_rules()
