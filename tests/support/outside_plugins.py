"""Plugins of another distribution, which tagtrap finds by their entry points once the folder is on PYTHONPATH."""

import os
import textwrap


def plant(folder, kind, **sources):
    """Each source is a module that defines `Plugin`. Returns the environment in which they are installed."""
    info = folder / "site/outside-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: outside\nVersion: 1\n")
    points = "".join(f"{name} = outside_{name}:Plugin\n" for name in sources)
    (info / "entry_points.txt").write_text(f"[tagtrap.{kind}s]\n{points}")
    for name, source in sources.items():
        head = "import os, sys, time\nfrom tagtrap.policy import *\n"
        (info.parent / f"outside_{name}.py").write_text(head + textwrap.dedent(source))
    return os.environ | {"PYTHONPATH": str(info.parent)}


def backend_that(does, where):
    """The source of a backend that runs the statement `does` on import, or in the method `where`."""
    methods = {"apply": "pass"} | ({} if where == "import" else {where: does})
    body = "".join(f"    def {name}(self, *_):\n        {statement}\n" for name, statement in methods.items())
    return f"{does if where == 'import' else ''}\nclass Plugin(Backend):\n{body}"
