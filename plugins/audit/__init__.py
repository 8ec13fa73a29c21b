"""Linux audit logs, recorded and live.

A *record* is one line, and a *call* is all the records of one system call. They become events in these steps:

1. `dialects` and `interpreted` give each line the form that auditd writes.
2. `calls` gathers the records of each call and sorts the calls; `fields` reads their values.
3. `host` finds the process behind each call (`processes`), and hands it to `files`, `sockets` or `transfers`.
4. `outbox` holds the events until no later record can change them.

`decoder` runs those steps for both the `reader` and the `sensor`, which takes its bytes from `tail` or `inlet` and
learns the rest from `seed` and `live`.
"""

from .reader import AuditReader
from .sensor import AuditSensor

__all__ = ["AuditReader", "AuditSensor"]
