"""Builds a 32-bit program for this machine, with the compiler that builds the eBPF programs."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

TARGETS = {"x86_64": "i386-linux-gnu", "aarch64": "armv7-linux-gnueabi"}


def build(source, program):
    """`source` is C with a `_start`, which makes its calls through narrow.h."""
    _link(source, program)
    _link("void _start(void) { call(EXIT, 0, 0, 0); }", probe := program.with_name("probe"))
    try:
        subprocess.run([probe], check=True)
    except OSError as error:
        if error.errno != errno.ENOEXEC:
            raise
        pytest.skip("this kernel or processor runs no 32-bit programs")


def _link(source, program):
    zig, part = [sys.executable, "-m", "ziglang"], program.with_suffix(".o")
    options = ["-target", TARGETS[os.uname().machine], "-include", Path(__file__).with_suffix(".h"), "-O1"]
    options += ["-ffreestanding", "-fno-pic", "-fno-stack-protector", "-fno-unwind-tables"]
    subprocess.run([*zig, "clang", *options, "-xc", "-c", "-", "-o", part], input=source.encode(), check=True)
    subprocess.run([*zig, "ld.lld", "-static", part, "-o", program], check=True)
