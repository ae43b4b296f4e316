import json
import re
from importlib.metadata import version
from pathlib import Path

from tests.deploy.kit import (
    DEPLOY,
    FINAL_CHECKPOINT_SECONDS,
    HTTP_PORT,
    instructions,
    parse_in_image,
    read,
)

FOLDER = DEPLOY / "kubernetes"
KUSTOMIZATION = read(FOLDER / "kustomization.yaml")
RESOURCES = {
    (found["kind"], found["metadata"]["name"]): found
    for found in (read(FOLDER / name) for name in KUSTOMIZATION["resources"])
}
DEPLOYMENTS = [found for (kind, _), found in RESOURCES.items() if kind == "Deployment"]
POD = DEPLOYMENTS[0]["spec"]["template"]["spec"]
(CONTAINER,) = POD["containers"]
PORTS = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}


def volume_at(path):
    (name,) = (m["name"] for m in CONTAINER["volumeMounts"] if Path(m["mountPath"]) == Path(path))
    (volume,) = (volume for volume in POD["volumes"] if volume["name"] == name)
    return volume


def settings_of(deployment):
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    (generated,) = KUSTOMIZATION["configMapGenerator"]
    assert {"configMapRef": {"name": generated["name"]}} in container["envFrom"]
    variables = dict(literal.split("=", 1) for literal in generated["literals"])
    return parse_in_image(container["args"], variables)


def test_the_worker_takes_its_arguments_and_shares_no_volume():
    settings = settings_of(DEPLOYMENTS[0])
    assert settings["state_dir"].startswith("s3://")
    assert "[objects" in " ".join(instructions("RUN"))
    assert "secret" in volume_at(settings["kafka_config"].parent)
    assert "emptyDir" in volume_at("/tmp")  # the entrypoint writes there
    assert all(volume.keys() & {"secret", "emptyDir"} for volume in POD["volumes"])


def test_the_two_replicas_differ_in_their_name_alone():
    assert [settings_of(deployment)["replica"] for deployment in DEPLOYMENTS] == ["a", "b"]
    first, second = (json.dumps(deployment) for deployment in DEPLOYMENTS)
    assert re.sub(r'\ba"', 'b"', first) == second


def test_the_api_service_reaches_the_port_that_is_served():
    (offered,) = RESOURCES["Service", "vos-api"]["spec"]["ports"]
    settings = settings_of(DEPLOYMENTS[0])
    assert settings["api"] == ("0.0.0.0", PORTS[offered["targetPort"]])
    assert not settings["api_open"]


def test_every_manifest_is_applied_with_this_version_of_the_image():
    manifests = {path.name for path in FOLDER.iterdir()} - {"kustomization.yaml"}
    assert set(KUSTOMIZATION["resources"]) == manifests
    (image,) = KUSTOMIZATION["images"]
    assert CONTAINER["image"] == f"{image['name']}:{image['newTag']}"
    assert image["newTag"] == version("vos-stream")


def test_every_selector_finds_the_pods():
    for deployment in DEPLOYMENTS:
        labels = deployment["spec"]["template"]["metadata"]["labels"]
        assert deployment["spec"]["selector"]["matchLabels"] == labels
        for (kind, _), found in RESOURCES.items():
            if kind != "Deployment":
                selector = found["spec"]["selector"]
                assert selector.get("matchLabels", selector).items() <= labels.items()


def test_probes_reach_the_worker_and_never_restart_a_restore():
    assert PORTS["http"] == HTTP_PORT
    for probe, path in {
        "startup": "/healthz",
        "liveness": "/healthz",
        "readiness": "/readyz",
    }.items():
        assert CONTAINER[f"{probe}Probe"]["httpGet"] == {"path": path, "port": "http"}


def test_a_pod_runs_as_the_images_user_and_has_time_to_stop():
    context = POD["securityContext"]
    assert instructions("USER") == [f"{context['runAsUser']}:{context['runAsGroup']}"]
    assert context["runAsUser"] != 0
    pause = CONTAINER["lifecycle"]["preStop"]["sleep"]["seconds"]
    assert POD["terminationGracePeriodSeconds"] > pause + FINAL_CHECKPOINT_SECONDS
