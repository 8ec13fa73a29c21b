"""Tetragon: `reader` reads its JSON events, and `backend` writes its tracing policies."""
