import subprocess

import pytest

from tests.deploy.kit import ALERTS, DEPLOY, ROOT, read
from tests.support.tools import require


@pytest.mark.parametrize(
    "arguments",
    [
        "check config prometheus.yml",
        "check rules --lint-fatal alerts.yml",
        "test rules alerts.test.yml",
    ],
)
def test_promtool_passes(arguments):
    require("promtool")
    command = ["promtool", *arguments.split()]
    done = subprocess.run(command, cwd=DEPLOY / "prometheus", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_fires_in_a_unit_test():
    cases = read(DEPLOY / "prometheus/alerts.test.yml")["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    fired = {check["alertname"] for check in checks if check.get("exp_alerts")}
    assert fired == {rule["alert"] for rule in ALERTS}


def test_every_alert_links_to_its_own_entry_in_the_docs():
    for rule in ALERTS:
        page, anchor = rule["annotations"]["runbook"].split("#")
        assert anchor == rule["alert"].lower()
        assert f"\n### {rule['alert']}\n" in (ROOT / page).read_text(encoding="utf-8")
