"""The compose file's services, run as processes on loopback with the settings that it gives them.

Only addresses, folders and intervals are changed. Grafana is absent, so the test itself puts the
dashboard's queries to Prometheus.
"""

import json
import math
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from urllib.error import URLError
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest
import yaml

from tests.deploy.kit import ALERTS, DASHBOARD, DEPLOY, HTTP_PORT, PROMETHEUS, SERVICES
from tests.support.kafka import PROGRAMS, Kafka
from tests.support.processes import end, spawn
from tests.support.tools import require
from tests.support.waiting import free_port, wait_for

WORKERS = ("worker", "api")
DASHBOARD_VARIABLES = {"$job": "vos", "$__rate_interval": "1m"}


class ComposeKafka(Kafka):
    """A broker with the compose file's properties and no others."""

    def settings(self):
        def local(address):
            return addresses.setdefault(address[1], f"127.0.0.1:{free_port()}")

        addresses = {SERVICES["worker"]["environment"]["VOS_BROKERS"].split(":")[1]: self.servers}
        properties = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): value
            for name, value in SERVICES["kafka"]["environment"].items()
            if name.startswith("KAFKA_")
        }
        moved = {key: re.sub(r"[\w.]*:(\d+)", local, value) for key, value in properties.items()}
        return moved | {"log.dirs": self.folder / "data"}


class Prometheus:
    def __init__(self, folder: Path, ports: list[int]) -> None:
        shutil.copytree(DEPLOY / "prometheus", folder)
        targets = [{"targets": [f"127.0.0.1:{port}" for port in ports]}]
        jobs = [
            job | {"dns_sd_configs": [], "static_configs": targets}
            for job in PROMETHEUS["scrape_configs"]
        ]
        quick = {"scrape_interval": "500ms", "evaluation_interval": "1s"}
        config = PROMETHEUS | {"global": quick, "scrape_configs": jobs}
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.address = f"127.0.0.1:{free_port()}"
        self.command = [
            "prometheus",
            f"--config.file={folder / 'prometheus.yml'}",
            f"--storage.tsdb.path={folder / 'data'}",
            f"--web.listen-address={self.address}",
        ]

    def get(self, path: str, **query: str) -> dict:
        with urlopen(f"http://{self.address}/api/v1/{path}?{urlencode(query)}") as response:
            return json.load(response)["data"]

    def values(self, query: str) -> list[float]:
        numbers = [float(series["value"][1]) for series in self.get("query", query=query)["result"]]
        return [number for number in numbers if math.isfinite(number)]

    def sees_workers(self) -> bool:
        try:
            return self.values("sum(up)") == [len(WORKERS)]
        except URLError:
            return False


def is_healthy(port: int) -> bool:
    """Run the worker's health check."""
    _, _, *arguments = SERVICES["worker"]["healthcheck"]["test"]
    command = [sys.executable, *(a.replace(str(HTTP_PORT), str(port)) for a in arguments)]
    return subprocess.run(command, capture_output=True).returncode == 0


@pytest.fixture
def prometheus(tmp_path):
    """A Prometheus that scrapes workers under traffic."""
    require("prometheus", *PROGRAMS)
    with ExitStack() as stack:

        def start(program, service, **variables):
            given = {name: value for name, value in service["environment"].items() if value}
            environment = {**os.environ, **given, **variables, "VOS_BROKERS": kafka.servers}
            command = [re.sub(r"0\.0\.0\.0:\d+", api, word) for word in service["command"]]
            stack.callback(end, spawn([*program, *command], env=environment))

        api = f"127.0.0.1:{free_port()}"
        ports = [free_port() for _ in WORKERS]
        server = Prometheus(tmp_path / "prometheus", ports)
        stack.callback(end, spawn(server.command))
        kafka = stack.enter_context(ComposeKafka())
        for name, port in zip(WORKERS, ports, strict=True):
            start(
                [sys.executable, "-m", "vos_stream"],
                SERVICES[name],
                VOS_HTTP=f"127.0.0.1:{port}",
                VOS_STATE_DIR=str(tmp_path / "state"),
                VOS_CHECKPOINT_INTERVAL="2s",
            )
        wait_for(lambda: all(map(is_healthy, ports)), "the health checks", timeout=180)
        start([sys.executable, DEPLOY / "traffic.py"], SERVICES["traffic"])
        wait_for(server.sees_workers, "Prometheus to scrape every worker")
        with urlopen(f"http://{api}/v1/similarity?user=a&other=b") as response:
            assert json.load(response)["status"] == "ok"
        yield server


def test_live_workers_fill_the_dashboard_and_raise_no_alert(prometheus):
    wait_for(lambda: prometheus.values('vos_queries_total{status="ok"} > 0'), "an answer")

    copies = "sum by (partition) (max by (replica, partition) (vos_shard_ready))"
    wait_for(lambda: set(prometheus.values(copies)) == {2}, "two copies of each partition")
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", []):
            query = re.sub(r"\$\w+", lambda name: DASHBOARD_VARIABLES[name[0]], target["expr"])
            wait_for(lambda query=query: prometheus.values(query), f"data for {query}", timeout=30)
            labels = prometheus.get("query", query=query)["result"][0]["metric"]
            assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= labels.keys(), query

    # An alert on a misspelt metric or label would be quiet for ever.
    for rule in ALERTS:
        for selector in re.findall(r"vos_\w+(?:{.*?})?", rule["expr"]):
            assert prometheus.values(selector), f"{rule['alert']} reads {selector}"
    groups = prometheus.get("rules")["groups"]
    assert [rule["health"] for group in groups for rule in group["rules"]] == ["ok"] * len(ALERTS)
    wait_for(lambda: not prometheus.values("ALERTS"), "every alert to clear", timeout=30)
