"""The kernels that a guest can boot, and the machines that QEMU emulates for them."""

from typing import NamedTuple


class Architecture(NamedTuple):
    name: str  # Debian's
    machine: str  # as `uname -m` and the names of wheels have it
    console: str
    emulator: tuple[str, ...]
    package: str  # that holds the emulator


# Both processors are the plainest that NumPy accepts. Vector units and pointer authentication are slow to emulate.
AMD64 = Architecture(
    "amd64", "x86_64", "ttyS0", ("qemu-system-x86_64", "-machine", "q35", "-cpu", "Nehalem"), "qemu-system-x86"
)
ARM64 = Architecture(
    "arm64", "aarch64", "ttyAMA0", ("qemu-system-aarch64", "-machine", "virt", "-cpu", "cortex-a72"), "qemu-system-arm"
)


class Kernel(NamedTuple):
    architecture: Architecture
    suite: str
    package: str  # which depends on the newest build of its series


KERNELS = {
    "5.10": Kernel(AMD64, "bullseye", "linux-image-amd64"),
    "6.1": Kernel(AMD64, "bookworm", "linux-image-amd64"),
    "6.12": Kernel(AMD64, "bookworm", "linux-image-6.12-amd64"),
    "6.1-arm64": Kernel(ARM64, "bookworm", "linux-image-arm64"),
    "unstable": Kernel(AMD64, "sid", "linux-image-amd64"),
}
