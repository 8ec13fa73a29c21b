"""Tells systemd how the service is doing, by the sd_notify protocol."""

import os
import socket
from contextlib import suppress


class Notifier:
    """Does nothing outside systemd. It takes the address out of the environment, so that no child speaks for us."""

    def __init__(self) -> None:
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def __call__(self, message: str) -> None:
        if self._address:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, suppress(OSError):
                sender.settimeout(1)
                sender.sendto(message.encode(), self._address)
