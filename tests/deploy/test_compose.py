import re

from tests.deploy.kit import (
    DASHBOARD,
    DEPLOY,
    FINAL_CHECKPOINT_SECONDS,
    HTTP_PORT,
    PROMETHEUS,
    ROOT,
    SERVICES,
    parse_in_image,
    read,
)
from vos_stream.units import parse_duration

WORKER, API = SERVICES["worker"], SERVICES["api"]


def mounts(service):
    """The source of each mount, by its path in the container."""
    return {mount.split(":")[1]: mount.split(":")[0] for mount in service.get("volumes", [])}


def test_the_worker_takes_its_command_and_keeps_its_state_on_the_shared_volume():
    settings = parse_in_image(WORKER["command"], WORKER["environment"])
    assert settings["create_topics"]
    assert mounts(WORKER)[str(settings["state_dir"])] == "state"
    assert (
        f"://{settings['brokers']},"
        in SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    )


def test_a_second_replica_publishes_the_api_on_loopback():
    variables = {name: value for name, value in API["environment"].items() if value is not None}
    assert variables == WORKER["environment"]
    settings = parse_in_image(API["command"], variables)
    assert settings["replica"]
    assert API["ports"] == [f"127.0.0.1:8080:{settings['api'][1]}"]


def test_workers_can_be_scaled_and_have_time_to_stop():
    assert not WORKER.keys() & {"ports", "container_name", "hostname"}
    assert parse_duration(WORKER["stop_grace_period"]) > FINAL_CHECKPOINT_SECONDS


def test_images_are_pinned_and_ports_stay_on_loopback():
    for service in SERVICES.values():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


def test_every_file_and_volume_that_is_named_exists():
    volumes = read(ROOT / "docker-compose.yml")["volumes"]
    for service in SERVICES.values():
        for source in mounts(service).values():
            assert (ROOT / source).exists() if source.startswith("./") else source in volumes
        if build := service.get("build"):
            assert (ROOT / build["context"] / build["dockerfile"]).is_file()


def test_prometheus_finds_the_workers():
    ((discovery,),) = (job["dns_sd_configs"] for job in PROMETHEUS["scrape_configs"])
    assert [SERVICES[name] for name in discovery["names"]] == [WORKER, API]
    assert discovery["port"] == HTTP_PORT


def test_grafana_finds_prometheus_and_opens_on_the_dashboard():
    grafana, provisioning = SERVICES["grafana"], DEPLOY / "grafana/provisioning"
    (source,) = read(provisioning / "datasources/prometheus.yml")["datasources"]
    host, port = source["url"].removeprefix("http://").split(":")
    assert SERVICES[host]["ports"][0].endswith(f":{port}")
    assert source["jsonData"]["timeInterval"] == PROMETHEUS["global"]["scrape_interval"]

    (provider,) = read(provisioning / "dashboards/vos.yml")["providers"]
    home = grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    folder, name = home.rsplit("/", 1)
    assert folder == provider["options"]["path"]
    assert read(ROOT / mounts(grafana)[folder] / name) == DASHBOARD
