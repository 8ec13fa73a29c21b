"""The workload of the tests of actions. Each line of its input is Python, which it runs in a fresh child.

It answers with the child's `result` as JSON, or with the name of the error or signal that ended the child.
"""

import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time

SECRET = b"decoy bytes"


def taint():
    with open("entry", "rb", buffering=0) as entry:
        entry.read(1)


def read(path):
    with open(path, "rb", buffering=0) as file:
        return file.read(100).decode()


def run(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout


def connect(kind, address):
    made = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, kind)
    made.connect(address)
    return made


def perform(code, answer):
    names = dict(globals(), result=None, TCP=socket.SOCK_STREAM, UDP=socket.SOCK_DGRAM, time=time)
    try:
        exec(code, names)
    except OSError as error:
        names["result"] = errno.errorcode.get(error.errno, repr(error))
    except Exception as error:
        names["result"] = repr(error)
    answer(names["result"])


def say(value):
    os.write(1, json.dumps(value).encode() + b"\n")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    for line in sys.stdin:
        if (child := os.fork()) == 0:
            perform(json.loads(line), say)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) < 0:
            say(signal.Signals(-code).name)
