"""Workers in which one function hangs for as long as a test wants, as on a very slow disk."""

import sys
from pathlib import Path

_LAUNCHER = """
import pathlib, pkgutil, sys, time
from vos_stream.cli import main

gate, owner, name = pathlib.Path(sys.argv.pop(1)), *sys.argv.pop(1).rsplit(".", 1)
owner = pkgutil.resolve_name(owner)
function = getattr(owner, name)

def gated(*arguments, **keywords):
    while gate.exists():
        gate.with_suffix(".reached").touch()
        time.sleep(0.02)
    return function(*arguments, **keywords)

setattr(owner, name, gated)
main()
"""


class Gate:
    """Start the workers with `launcher`. Inside a `with` block their calls of `function` hang."""

    def __init__(self, function: str, folder: Path):
        self._file = folder / "gate"
        self.launcher = sys.executable, "-c", _LAUNCHER, self._file, function

    def __enter__(self):
        self._file.with_suffix(".reached").unlink(missing_ok=True)
        self._file.touch()

    def __exit__(self, *exception):
        self._file.unlink()

    def reached(self) -> bool:
        return self._file.with_suffix(".reached").exists()
