"""A real Apache Kafka: one KRaft node on loopback. It needs Java 17 and Maven, and no pytest."""

import base64
import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from tests.support.kafka_jars import kafka_jars
from tests.support.processes import end, spawn
from tests.support.waiting import free_port, wait_for
from vos_stream.kafka.settings import Connection
from vos_stream.kafka.topics import Cluster, Topics

PROGRAMS = ("java", "mvn")
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")

_QUICK_START = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData")
_READY = "Kafka Server started"
_ONE_SMALL_NODE = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 500,
    "group.consumer.min.heartbeat.interval.ms": 200,
    "group.consumer.heartbeat.interval.ms": 200,
    "group.consumer.min.session.timeout.ms": 1000,
    "group.consumer.session.timeout.ms": 10_000,
    # A killed node may not register again until its old session has run out.
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 6000,
    "log.index.size.max.bytes": 1 << 20,  # preallocated, twice for each partition
    "log.cleaner.dedupe.buffer.size": 4 << 20,
    "log.cleaner.backoff.ms": 500,
    "num.network.threads": 2,
    "num.io.threads": 4,
}


@dataclass(frozen=True)
class Security:
    """A second listener, SASL_SSL, on which each user may log in by any of `MECHANISMS`.

    With `acls` those users may do only what an ACL allows. The plain listener may do anything.
    """

    passwords: Mapping[str, str]
    acls: bool = False


class Kafka:
    """Use it in a `with` block, inside which `stop`, `start` and `restart` keep ports and data.

    A benchmark wants `full_jit=True` and a larger `heap`; the defaults start quickest.
    """

    def __init__(
        self,
        properties: Mapping[str, object] | None = None,
        *,
        security: Security | None = None,
        heap: str = "512m",
        full_jit: bool = False,
        class_path: Iterable[Path] = (),
    ) -> None:
        self.cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self.controller = f"127.0.0.1:{free_port()}"
        self._class_path = list(class_path)
        self.servers = f"127.0.0.1:{free_port()}"
        self.secure_servers = f"127.0.0.1:{free_port()}" if security else None
        self.properties = dict(properties or {})
        self._security = security
        self._jvm = [f"-Xmx{heap}", *(() if full_jit else _QUICK_START)]
        self._process: subprocess.Popen | None = None

    def __enter__(self) -> Self:
        self.folder = Path(tempfile.mkdtemp(prefix="vos-kafka-"))
        self.log = self.folder / "broker.log"
        self.certificate = self.folder / "certificate.pem"  # for ssl.ca.location
        self._config = self.folder / "server.properties"
        try:
            self._config.write_text("".join(f"{k}={v}\n" for k, v in self.settings().items()))
            self._format()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop(kill=True)
        shutil.rmtree(self.folder)

    @property
    def running(self) -> bool:
        return self._process is not None

    @property
    def serving(self) -> bool:
        """Whether it has finished starting."""
        if self._process and self._process.poll() is not None:
            raise RuntimeError(f"Kafka stopped by itself:\n{self.log.read_text()[-4000:]}")
        return self.running and _READY in self.log.read_text(errors="replace")

    def start(self) -> None:
        self.launch()
        wait_for(lambda: self.serving, "Kafka to start", timeout=180)

    def launch(self) -> None:
        assert self._process is None, "Kafka is running already"
        with self.log.open("w") as log:
            command = java_command(
                "kafka.Kafka", self._config, options=self._jvm, class_path=self._class_path
            )
            self._process = spawn(command, stdout=log, stderr=log)

    def stop(self, *, kill: bool = False) -> None:
        if self._process:
            end(self._process, signal.SIGKILL if kill else signal.SIGTERM)
            self._process = None

    def restart(self, *, kill: bool = False) -> None:
        self.stop(kill=kill)
        self.start()

    def freeze(self) -> None:
        """Hang, with its sockets open."""
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._process.send_signal(signal.SIGCONT)

    def create_topics(self, topics: Topics, partitions: int) -> None:
        Cluster(Connection(self.servers), timeout=60).create_missing(topics, partitions)

    def produce_with_java(
        self, topic: str, lines: Iterable[str], *, key_separator: str | None = None
    ) -> None:
        """Send each line with Kafka's ConsoleProducer, keyed by what precedes the separator."""
        arguments = ["--bootstrap-server", self.servers, "--topic", topic]
        if key_separator:
            for setting in ("parse.key=true", f"key.separator={key_separator}"):
                arguments += ["--reader-property", setting]
        command = java_command("org.apache.kafka.tools.ConsoleProducer", *arguments)
        _run(command, "".join(f"{line}\n" for line in lines))

    def settings(self) -> dict[str, object]:
        """All of the broker's properties. Called once, on entering."""
        advertised = f"PLAINTEXT://{self.servers}"
        if self._security:
            advertised += f",SASL_SSL://{self.secure_servers}"
        return {
            **_ONE_SMALL_NODE,
            "log.dirs": self.folder / "data",
            "controller.quorum.voters": f"1@{self.controller}",
            "listeners": f"{advertised},CONTROLLER://{self.controller}",
            "advertised.listeners": advertised,
            "listener.security.protocol.map": (
                "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL"
            ),
            **(self._secure(self._security) if self._security else {}),
            **self.properties,
        }

    def _secure(self, security: Security) -> dict[str, object]:
        keystore = self.folder / "keystore.pem"
        make_certificate(self.certificate, keystore)
        keystore.write_text(keystore.read_text() + self.certificate.read_text())
        modules = "org.apache.kafka.common.security"
        users = " ".join(f'user_{name}="{word}"' for name, word in security.passwords.items())
        plain = f"{modules}.plain.PlainLoginModule required {users};"
        scram = f"{modules}.scram.ScramLoginModule required;"
        settings: dict[str, object] = {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore,
            "sasl.enabled.mechanisms": ",".join(MECHANISMS),
        }
        for mechanism in MECHANISMS:
            key = f"listener.name.sasl_ssl.{mechanism.lower()}.sasl.jaas.config"
            settings[key] = plain if mechanism == "PLAIN" else scram
        if security.acls:
            authorizer = "org.apache.kafka.metadata.authorizer.StandardAuthorizer"
            settings |= {"authorizer.class.name": authorizer, "super.users": "User:ANONYMOUS"}
        return settings

    def _format(self) -> None:
        arguments = ["format", f"--cluster-id={self.cluster_id}", "--config", self._config]
        for name, word in self._security.passwords.items() if self._security else ():
            for mechanism in MECHANISMS[1:]:
                arguments += ["--add-scram", f"{mechanism}=[name={name},password={word}]"]
        _run(java_command("kafka.tools.StorageTool", *arguments, class_path=self._class_path))


def make_certificate(certificate: Path, key: Path) -> None:
    """Write a self-signed certificate for 127.0.0.1, and its key, with openssl."""
    request = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
        "-subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.1"
    )
    _run([*request.split(), "-out", certificate, "-keyout", key])


def java_command(
    main: str,
    *arguments: str | Path,
    options: Iterable[str] = _QUICK_START,
    class_path: Iterable[Path] = (),
) -> list:
    """The command that runs a class, with Kafka's jars and `class_path` to draw on."""
    path = os.pathsep.join(map(str, [kafka_jars() / "*", *class_path]))
    return ["java", *options, "-Dfile.encoding=UTF-8", "-cp", path, main, *arguments]


def _run(command: list, text: str = "") -> None:
    done = subprocess.run(command, input=text, capture_output=True, encoding="utf-8", timeout=180)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-4000:]}")
