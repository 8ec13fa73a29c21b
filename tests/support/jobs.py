"""The jobs on which the cost of monitoring is measured. Each command prints its own duration, in seconds."""

import contextlib
import os
import random
import tempfile
from pathlib import Path

FILES = 8000


def timed(shell_code):
    """Times `shell_code` from inside, so that starting a monitor around it is left out."""
    timer = 'began=$EPOCHREALTIME; eval "$0"; ended=$EPOCHREALTIME; echo $((${ended/[.,]/} - ${began/[.,]/}))e-6'
    return ["bash", "--norc", "-ec", timer, shell_code]


@contextlib.contextmanager
def copy_job(files=FILES):
    """The command that tars, untars, copies and removes `files` files of up to 16 KB on tmpfs. Any user may run it."""
    chance = random.Random(0)
    with tempfile.TemporaryDirectory(prefix="tagtrap-", dir="/dev/shm") as folder:
        os.chmod(folder, 0o777)
        for n in range(files):
            path = Path(folder, "source", f"part{n // 100}", f"file{n}.txt")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(bytes(chance.randrange(1, 16384)))
        yield timed(
            f"cd {folder}; tar -cf all.tar source; mkdir out; tar -xf all.tar -C out; cp -r out copy; "
            "rm -r all.tar out copy"
        )


def exec_job(execs=2000):
    return timed(f"for ((n = 0; n < {execs}; n++)); do /bin/true; done")
