"""Stands for init and cron: starts the server, and runs each line of standard input as a job."""

import subprocess
import sys


def main() -> None:
    server = subprocess.Popen([sys.executable, "-IS", "bin/server.py"], stdin=subprocess.DEVNULL, stdout=sys.stderr)
    try:
        for job in sys.stdin:
            done = subprocess.run(["/bin/sh", "-c", job], stdin=subprocess.DEVNULL, stdout=sys.stderr)
            print(done.returncode, flush=True)
    finally:
        server.terminate()
        server.wait()


if __name__ == "__main__":
    main()
