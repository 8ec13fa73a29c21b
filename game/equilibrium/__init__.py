"""The default solver: a policy, and a mixture of attacks that proves how good it is. docs/solver.md explains it.

`run` solves on a `region` of the graph and checks the answer on the whole. On the region, `search` takes guards from
`cuts` and from `marginals`, and weighs them in a `table`. `limits` adds a floor or a budget, and `nash` takes over
when the players' stakes differ.
"""

from .run import solve

__all__ = ["solve"]
