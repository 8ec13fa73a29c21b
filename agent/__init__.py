"""The daemon and its command line. `Agent` is the only public name."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .embedding import Agent

__all__ = ["Agent"]


def __getattr__(name: str) -> Any:
    """Loads the daemon only when it is asked for, so that the command line starts quickly."""
    if name == "Agent":
        from .embedding import Agent

        return Agent
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
