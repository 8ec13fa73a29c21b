"""What sensors and log readers report, in the order that it happened.

`time` is in seconds since the epoch. `process` and `key` identify one live process or object, and are never
reused for another: a bare pid or inode number will not do. `node` is an id made by `nodes`.

| object                                            | key                   | node       |
|---------------------------------------------------|-----------------------|------------|
| file, device                                      | the file              | its id now |
| pipe, socket pair, connection with both ends seen | one direction of it   | None       |
| socket whose other end is outside the scope       | None                  | its id     |
"""

from collections.abc import Hashable

from msgspec import Struct

__all__ = ["Event", "Exec", "Exit", "Fork", "Link", "Map", "Read", "Rename", "Repeats", "Running", "Unlink", "Write"]


class Running(Struct, gc=False):
    """Describes a process whose start was not seen, or corrects one (its uid changed, say). Nothing flows."""

    time: float
    process: Hashable
    pid: int
    uid: int | None
    node: str
    command: str = ""
    started: float | None = None  # seconds since boot, from live sensors: tells this process from a reused pid


class Fork(Struct, gc=False):
    """A new process. Threads are not reported: they act as their process."""

    time: float
    process: Hashable
    pid: int
    parent: Hashable
    started: float | None = None


class Exec(Struct, gc=False):
    """The process became the program `node`, loaded from the file `file` whose identity is `key`."""

    time: float
    process: Hashable
    pid: int
    uid: int | None
    node: str
    key: Hashable | None
    file: str | None
    command: str = ""


class Exit(Struct, gc=False):
    time: float
    process: Hashable


class Read(Struct, gc=False):
    """Data came into the process. Reported after it arrived."""

    time: float
    process: Hashable
    key: Hashable | None
    node: str | None


class Write(Struct, gc=False):
    """Data left the process. Reported before any read that could return it."""

    time: float
    process: Hashable
    key: Hashable | None
    node: str | None


class Map(Struct, gc=False):
    """A shared mapping: data flows, with no further event, until exec or exit. A private mapping is a `Read`."""

    time: float
    process: Hashable
    key: Hashable
    node: str
    writable: bool


class Rename(Struct, gc=False):
    time: float
    process: Hashable
    key: Hashable
    node: str
    new_node: str


class Link(Struct, gc=False):
    time: float
    process: Hashable
    key: Hashable
    node: str
    new_node: str


class Unlink(Struct, gc=False):
    """A name was removed; `last` if the file has no other. A file that a rename replaces is unlinked first."""

    time: float
    process: Hashable
    key: Hashable | None
    node: str
    last: bool = True


class Repeats(Struct, gc=False):
    """Reads or writes that the sensor dropped as nothing new. They count as traffic, and nothing flows."""

    time: float
    program: str
    node: str | None
    count: int


Event = Running | Fork | Exec | Exit | Read | Write | Map | Rename | Link | Unlink | Repeats
