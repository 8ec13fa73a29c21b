"""Where origins go when their file is evicted: to its directory, so that noise cannot wash them out."""

from .origins import Origins, pool

__all__ = ["Residue"]

MAX_DIRECTORIES = 4096  # past that, origins move up a level and cover all that is below


def _parent(name: str) -> str:
    return name.rpartition("/")[0]


class Residue:
    def __init__(self) -> None:
        self._inside: dict[str, Origins] = {}  # for the files directly in a directory
        self._below: dict[str, Origins] = {}  # for all files under it
        self.directories: set[str] = set()  # those above and their ancestors; empty if there is no residue

    def leave(self, name: str, origins: Origins) -> None:
        self._add(self._inside, _parent(name), origins)
        while len(self._inside) + len(self._below) > MAX_DIRECTORIES:
            self._lift()

    def at(self, name: str) -> Origins:
        """The origins that an unremembered file of this name may have."""
        if not self.directories:
            return {}
        directory = _parent(name)
        found = self._inside.get(directory, {})
        if self._below:
            found = dict(found)
            while True:
                pool(self._below.get(directory, {}), found)
                if not directory:
                    break
                directory = _parent(directory)
        return found

    def follow(self, name: str, new_name: str) -> None:
        """After a rename of what may be a directory, the new place has the old one's origins."""
        if self._below and (origins := self.at(name)):
            self._add(self._below, new_name, origins)
        if name in self.directories:
            for table in (self._inside, self._below):
                for directory in [d for d in table if d == name or d.startswith(name + "/")]:
                    self._add(table, new_name + directory[len(name) :], table.pop(directory))
        while len(self._inside) + len(self._below) > MAX_DIRECTORIES:
            self._lift()

    def _add(self, table: dict[str, Origins], directory: str, origins: Origins) -> None:
        pool(origins, table.setdefault(directory, {}))
        while directory not in self.directories:
            self.directories.add(directory)
            directory = _parent(directory)

    def _lift(self) -> None:
        """Moves the deepest directories up, as they are the likeliest to be noise."""
        deepest = max(directory.count("/") for directory in (*self._inside, *self._below))
        inside, below = self._inside, self._below
        self._inside, self._below, self.directories = {}, {}, set()
        for old, new in ((inside, self._inside), (below, self._below)):
            for directory, origins in old.items():
                if directory.count("/") == deepest:
                    self._add(self._below, _parent(directory), origins)
                else:
                    self._add(new, directory, origins)
