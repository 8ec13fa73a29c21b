"""Runs the installed `tagtrap` command."""

import json
import subprocess
import sys
import time
from pathlib import Path

TAGTRAP = str(Path(sys.executable).with_name("tagtrap"))


def tagtrap(*arguments, code=0, timeout=120, **options):
    done = subprocess.run([TAGTRAP, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr and "internal error" not in done.stderr, done.stderr
    assert code is None or done.returncode == code, f"exit {done.returncode}: {done.stderr}"
    return done


def tagtrap_json(*arguments, **options):
    return json.loads(tagtrap(*arguments, "--json", **options).stdout)


def wait_for(condition, what="the condition", timeout=30):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value
