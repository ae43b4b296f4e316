"""Apache Kafka's jars, fetched once by Maven into the user's cache folder."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

_POM = Path(__file__).with_name("kafka-pom.xml")
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"


def kafka_jars() -> Path:
    """The folder of jars. The first caller fetches them while the others wait."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vos-stream"
    jars = cache / f"kafka-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:12]}"
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "kafka.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.is_dir():
            _fetch(jars)
    return jars


def _fetch(jars: Path) -> None:
    # An interrupted fetch must not pass for a finished one, hence the rename.
    work = jars.with_suffix(".partial")
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir()
    shutil.copy(_POM, work / "pom.xml")
    command = ["mvn", "--batch-mode", "--quiet", _COPY, "-DoutputDirectory=jars"]
    maven = subprocess.run(command, cwd=work, capture_output=True, text=True)
    if maven.returncode:
        raise RuntimeError(f"Maven could not fetch Kafka:\n{maven.stdout}{maven.stderr}")
    (work / "jars").rename(jars)
    shutil.rmtree(work)


if __name__ == "__main__":
    print(kafka_jars())
