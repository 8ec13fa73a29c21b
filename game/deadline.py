"""The one place where solving looks at a clock."""

import math
import time
from dataclasses import dataclass

__all__ = ["NEVER", "Deadline", "OutOfTime"]


class OutOfTime(Exception):
    """Unwinds a search whose deadline has passed. Whoever set the deadline catches it."""


@dataclass(frozen=True)
class Deadline:
    at: float

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(time.perf_counter() + seconds)

    @property
    def left(self) -> float:
        return max(0.0, self.at - time.perf_counter())

    def check(self) -> None:
        if not self.left:
            raise OutOfTime

    def part(self, fraction: float) -> "Deadline":
        """A deadline that leaves the rest of the time to later work."""
        return Deadline.after(self.left * fraction)


NEVER = Deadline(math.inf)
