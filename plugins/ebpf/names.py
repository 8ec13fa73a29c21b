"""Turns the names that names.h spells out into node ids."""

import os
import posixpath
import re
import struct

from ...policy.nodes import escape, file_id, inbound_id, outbound_id, process_id, unix_id
from ..mounts import HostMounts, device_path

__all__ = ["Names"]

_MAX_NAMES = 4096  # in each cache, which is emptied when it is full
_MAX_CACHED_BYTES = 512  # of one name
_PROTOCOLS = {6: "tcp", 17: "udp"}
_is_plain = re.compile(rb"[ -)+-\[\]-~]*[ -)+\-0-\[\]-~]").fullmatch  # needs no escape, and is not "." or ".."


class Names:
    def __init__(self, mounts: HostMounts) -> None:
        self._mounts = mounts
        self.known: dict[bytes, str] = {}
        self._directories: dict[bytes, str] = {}

    def refresh(self) -> None:
        if self._mounts.refresh():
            self.known.clear()
            self._directories.clear()

    def node(self, name: bytes) -> str:
        """Callers in a hurry look in `known` first."""
        directory, _, leaf = name.rpartition(b"/")
        prefix = self._directories.get(directory)
        node = prefix + leaf.decode() if prefix and _is_plain(leaf) else self._decode(name, directory, leaf)
        if len(self.known) >= _MAX_NAMES:
            self.known.clear()
        if len(name) <= _MAX_CACHED_BYTES:
            self.known[name] = node
        return node

    def program(self, file: bytes, arguments: list[bytes], directory: bytes) -> str:
        path, place = self._locate(file)
        return process_id(path, arguments, self._locate(directory)[0], place=place)

    def _decode(self, name: bytes, directory: bytes, leaf: bytes) -> str:
        match name[:1]:
            case b"f" | b"n":
                path, place = self._locate(name)
                node = file_id(path, place=place)
                if 5 <= len(directory) <= _MAX_CACHED_BYTES:
                    self._note_directory(directory, leaf, node)
                return node
            case b"c" | b"b":
                return file_id(device_path(_device(name), block=name[:1] == b"b"))
            case b"i" | b"o":
                protocol, port, address = struct.unpack("!xBH16s", name)
                if name[:1] == b"i":
                    return inbound_id(_PROTOCOLS[protocol], port)
                return outbound_id(_PROTOCOLS[protocol], address if any(address) else bytes(4), port)
            case b"u":
                path, place = self._locate(name[1:])
                return unix_id(path, place=place)
            case _:
                return unix_id(name[1:] if name[1:2] == b"\0" else name[1:].partition(b"\0")[0])

    def _note_directory(self, directory: bytes, leaf: bytes, node: str) -> None:
        """Notes what the ids of the directory's files start with, unless the host sees only some of them."""
        path, place = self._locate(directory)
        prefix = file_id(path.rstrip(b"/") + b"/", place=place)
        if not place or not self._mounts.shows(_device(directory)):
            if len(self._directories) >= _MAX_NAMES:
                self._directories.clear()
            if node == prefix + escape(leaf):
                self._directories[directory] = prefix

    def _locate(self, name: bytes) -> tuple[bytes, str]:
        type, point, path = name[5:].split(b"\0", 2) if name[:1] == b"n" else (b"", b"", name[5:])
        path, place = self._mounts.locate(_device(name), path, type, point)
        # Only the text that lookup.h could not follow can have "." and ".." in it.
        return (path if place == "memfd" else posixpath.normpath(path)), place


def _device(name: bytes) -> int:
    number = int.from_bytes(name[1:5], "little")
    return os.makedev(number >> 20, number & 0xFFFFF)
