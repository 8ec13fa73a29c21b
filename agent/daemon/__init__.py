"""The running agent: its loop, its sockets, its backends and its health."""
