"""The shipped alert rules, and the metrics that they need."""

import re
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

RULES = Path(__file__).parents[2] / "deploy/prometheus/alerts.yml"


def rules():
    return [rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]


def metrics_in_rules():
    """Each metric as (name,), and each value that a rule selects of its labels as (name, label, value)."""
    found = set()
    for rule in rules():
        for name, selector in re.findall(r"\b(loopline_\w+)(?:\{(.*?)\})?", rule["expr"]):
            found.add((name,))
            for label, values in re.findall(r'(\w+)=~?"(.*?)"', selector):
                found |= {(name, label, value) for value in values.split("|")}
    return found


def metrics_served(text):
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return {(each.name, *label) for each in samples for label in [(), *each.labels.items()]}
