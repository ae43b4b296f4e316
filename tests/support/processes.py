"""Child processes that cannot outlive the process that started them."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Sequence
from typing import Any

# The shell leaves behind a monitor that reads a pipe from us, then becomes the command. However we
# end, the pipe closes, and the monitor kills its own process group: itself and the command.
_WATCHED = 'exec 3<&0; (read _ <&3; kill -9 0) >/dev/null 2>&1 & exec "$@" </dev/null 3<&-'


def spawn(command: Sequence[str | os.PathLike[str]], **popen: Any) -> subprocess.Popen:
    """Start a command that dies with this process, even by `kill -9`. Its `pid` is its own."""
    return subprocess.Popen(
        ["sh", "-c", _WATCHED, "sh", *command],
        stdin=subprocess.PIPE,
        start_new_session=True,
        **popen,
    )


def end(process: subprocess.Popen, how: int = signal.SIGKILL, timeout: float = 60.0) -> int:
    """Signal a spawned process, kill it if it outlasts `timeout`, and return its exit code."""
    process.send_signal(how)
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(timeout)
    process.stdin.close()
    return process.wait()
