"""Globs over node ids, in which `*` also crosses `/`."""

import fnmatch
import re
from collections.abc import Iterable

__all__ = ["Globs", "literal_start"]

# `[` is text, since ids use it for IPv6 addresses and for containers.
_WILDCARD = re.compile(r"[*?]")


def literal_start(glob: str) -> str:
    return _WILDCARD.split(glob, maxsplit=1)[0]


class Globs:
    def __init__(self, globs: Iterable[str]) -> None:
        patterns = {glob: fnmatch.translate(glob.replace("[", "[[]")) for glob in globs}
        self._each = {glob: re.compile(pattern) for glob, pattern in patterns.items()}
        self._any = re.compile("|".join(patterns.values()) or "(?!)")
        # Nearly every name that is asked about matches nothing, which its two ends show far sooner than a regex.
        self._ends = tuple(end for glob in patterns if (end := _WILDCARD.split(glob)[-1]))
        self._starts = tuple(literal_start(glob) for glob in patterns if not _WILDCARD.split(glob)[-1])

    def __contains__(self, node: str) -> bool:
        return (node.startswith(self._starts) or node.endswith(self._ends)) and self._any.match(node) is not None

    def matching(self, node: str) -> list[str]:
        return [glob for glob, pattern in self._each.items() if pattern.match(node)] if node in self else []
