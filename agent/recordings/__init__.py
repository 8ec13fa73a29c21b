"""Recordings: logs and graph files, as `tagtrap import` and `tagtrap replay` read them.

`unpacking` turns a file's bytes into what readers expect, and `recording` finds each file's reader and puts the files
in order. `games` makes a game of the events or the graph, with the entries and targets of `roles`. `replaying` runs
the tracker over the events.
"""
