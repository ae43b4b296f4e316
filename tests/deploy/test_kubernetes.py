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
    found["kind"]: found for found in (read(FOLDER / n) for n in KUSTOMIZATION["resources"])
}
TEMPLATE = RESOURCES["Deployment"]["spec"]["template"]
POD = TEMPLATE["spec"]
(CONTAINER,) = POD["containers"]


def volume_at(path):
    (name,) = (m["name"] for m in CONTAINER["volumeMounts"] if Path(m["mountPath"]) == Path(path))
    (volume,) = (volume for volume in POD["volumes"] if volume["name"] == name)
    return volume


def test_the_worker_takes_its_arguments_and_finds_its_files_mounted():
    (generated,) = KUSTOMIZATION["configMapGenerator"]
    assert CONTAINER["envFrom"] == [{"configMapRef": {"name": generated["name"]}}]
    variables = dict(literal.split("=", 1) for literal in generated["literals"])
    settings = parse_in_image(CONTAINER["args"], variables)

    claim = volume_at(settings["state_dir"])["persistentVolumeClaim"]["claimName"]
    assert claim == RESOURCES["PersistentVolumeClaim"]["metadata"]["name"]
    assert "secret" in volume_at(settings["kafka_config"].parent)
    assert "emptyDir" in volume_at("/tmp")  # the entrypoint writes there


def test_every_manifest_is_applied_with_this_version_of_the_image():
    manifests = {path.name for path in FOLDER.iterdir()} - {"kustomization.yaml"}
    assert set(KUSTOMIZATION["resources"]) == manifests
    (image,) = KUSTOMIZATION["images"]
    assert CONTAINER["image"] == f"{image['name']}:{image['newTag']}"
    assert image["newTag"] == version("vos-stream")


def test_every_selector_finds_the_pods():
    labels = TEMPLATE["metadata"]["labels"]
    assert RESOURCES["Service"]["spec"]["selector"] == labels
    for kind in ("Deployment", "PodDisruptionBudget"):
        assert RESOURCES[kind]["spec"]["selector"]["matchLabels"] == labels


def test_probes_reach_the_worker_and_never_restart_a_restore():
    (port,) = CONTAINER["ports"]
    assert port["containerPort"] == HTTP_PORT
    for probe, path in {
        "startup": "/healthz",
        "liveness": "/healthz",
        "readiness": "/readyz",
    }.items():
        assert CONTAINER[f"{probe}Probe"]["httpGet"] == {"path": path, "port": port["name"]}


def test_a_pod_runs_as_the_images_user_and_has_time_to_stop():
    context = POD["securityContext"]
    assert instructions("USER") == [f"{context['runAsUser']}:{context['runAsGroup']}"]
    assert context["runAsUser"] != 0
    assert POD["terminationGracePeriodSeconds"] > FINAL_CHECKPOINT_SECONDS
