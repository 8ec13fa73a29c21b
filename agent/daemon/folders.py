"""The agent's two folders: private to it, and used by one agent at a time."""

import fcntl
import grp
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...policy.errors import Failure, InputError


def group_id(name: str | None) -> int | None:
    if name is None:
        return None
    try:
        return int(name) if name.isdecimal() else grp.getgrnam(name).gr_gid
    except (KeyError, ValueError):
        raise InputError(f"agent.group: there is no group {name!r}") from None


@contextmanager
def claimed(folder: Path, key: str, group: int | None = None, *, holder: str = "agent") -> Iterator[None]:
    """Makes the folder if need be, and holds its lock. `group` may enter it."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.stat()
        if found.st_uid not in (0, os.geteuid()):
            raise Failure(f"{key} {folder} belongs to uid {found.st_uid}, who could replace what is in it")
        mode = stat.S_IMODE(found.st_mode)
        if not mode & stat.S_ISVTX:  # in a sticky folder such as /tmp, others cannot replace our files
            if group is not None:
                os.chown(folder, -1, group)
            if (wanted := mode & ~0o022 | (0 if group is None else 0o050)) != mode:
                folder.chmod(wanted)
        lock = os.open(folder / f"{holder}.{key}.lock".replace(" ", "-"), os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        raise Failure(f"cannot use {key} {folder}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Failure(f"another {holder} is already running with {key} {folder}") from None
        yield
    finally:
        os.close(lock)
