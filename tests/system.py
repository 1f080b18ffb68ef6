"""Other processes and other users, for tests that need them."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

NOBODY = 65534
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0
# Seconds. Far longer than any wait should be; it only keeps a fault from hanging the run.
PATIENCE = 120


def python(*arguments, **environment):
    """Run a new interpreter, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=Path(__file__).parent.parent,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    return done


@contextmanager
def unprivileged():
    """Be bound by files' permissions, even if the tests run as root."""
    if IS_ROOT:
        os.seteuid(NOBODY)
    try:
        yield
    finally:
        if IS_ROOT:
            os.seteuid(0)
