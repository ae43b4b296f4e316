"""The jars of Kafka and its neighbours, fetched once by Maven into the user's cache folder."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

_POM = Path(__file__).with_name("kafka-pom.xml")
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"


def kafka_jars() -> Path:
    return jars_of(_POM)


def jars_of(pom: Path) -> Path:
    """The folder of its dependencies. The first caller fetches them while the others wait."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vos-stream"
    name = pom.stem.removesuffix("-pom")
    jars = cache / f"{name}-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.is_dir():
            _fetch(pom, jars)
    return jars


def _fetch(pom: Path, jars: Path) -> None:
    # An interrupted fetch must not pass for a finished one, hence the rename.
    work = jars.with_suffix(".partial")
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir()
    shutil.copy(pom, work / "pom.xml")
    command = ["mvn", "--batch-mode", "--quiet", _COPY, "-DoutputDirectory=jars"]
    maven = subprocess.run(command, cwd=work, capture_output=True, text=True)
    if maven.returncode:
        raise RuntimeError(f"Maven could not fetch {pom.name}:\n{maven.stdout}{maven.stderr}")
    (work / "jars").rename(jars)
    shutil.rmtree(work)


if __name__ == "__main__":
    print(kafka_jars())
