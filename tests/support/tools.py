"""Outside programs that tests need."""

import os
import shutil

import pytest


def missing(*names: str) -> list[str]:
    return [name for name in names if not shutil.which(name)]


def require(*names: str) -> None:
    """Skip the test where a program is not installed. Under CI, fail it instead."""
    if absent := missing(*names):
        reason = f"not installed: {', '.join(absent)}"
        if os.environ.get("CI"):
            pytest.fail(f"{reason}; CI must run this test, so install it in .ci/run", pytrace=False)
        pytest.skip(reason)
