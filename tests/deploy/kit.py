"""The operator's kit, read as data."""

import json
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import pytest
import yaml

from vos_stream.cli import main

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
FINAL_CHECKPOINT_SECONDS = 60


def read(path: Path) -> Any:
    text = path.read_text(encoding="utf-8")
    return json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)


def instructions(name: str) -> list[str]:
    """The arguments of every instruction of this name in the Dockerfile."""
    text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ")
    return re.findall(rf"^{name} (.*)", text, re.MULTILINE)


SERVICES = read(ROOT / "docker-compose.yml")["services"]
PROMETHEUS = read(DEPLOY / "prometheus/prometheus.yml")
DASHBOARD = read(DEPLOY / "grafana/dashboards/vos.json")
ALERTS = [
    rule for group in read(DEPLOY / "prometheus/alerts.yml")["groups"] for rule in group["rules"]
]
IMAGE_VARIABLES = dict(
    pair.split("=", 1) for line in instructions("ENV") for pair in shlex.split(line)
)
HTTP_PORT = int(IMAGE_VARIABLES["VOS_HTTP"].rpartition(":")[2])


def parse(command: click.Command, arguments: list[str], variables: Mapping[str, str]) -> dict:
    """What the command makes of this invocation. Fails on anything that it would ignore."""
    ours = {name: value for name, value in variables.items() if name.startswith("VOS_")}
    assert ours.keys() <= {parameter.envvar for parameter in command.params}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ours.items():
            patch.setenv(name, value)
        return command.make_context(command.name, list(arguments)).params


def parse_in_image(arguments: list[str], variables: Mapping[str, str]) -> dict:
    """The same, for a container of our image."""
    assert json.loads(instructions("ENTRYPOINT")[0])[-1] == "vos"
    command = main.get_command(click.Context(main), arguments[0])
    return parse(command, arguments[1:], IMAGE_VARIABLES | dict(variables))
