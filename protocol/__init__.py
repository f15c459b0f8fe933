"""Mergecast without I/O: planning, messages and the agent's state machine.

The names below are the public interface. Sub-packages may change between releases.
"""

from typing import TYPE_CHECKING

from mergecast.protocol.errors import InputError, MergecastError, PlanError, SwarmError
from mergecast.protocol.lazy import on_first_use

if TYPE_CHECKING:
    from mergecast.protocol.folders.manifest import Manifest
    from mergecast.protocol.planning.instance import Instance
    from mergecast.protocol.planning.methods.catalog import solve_by
    from mergecast.protocol.planning.methods.solution import Solution
    from mergecast.protocol.planning.plan import Merge, Plan
    from mergecast.protocol.planning.solver import solve
    from mergecast.protocol.planning.verifier import verify
else:
    __getattr__, __dir__ = on_first_use(
        globals(),
        {
            "Manifest": ".folders.manifest",
            "Instance": ".planning.instance",
            "solve_by": ".planning.methods.catalog",
            "Solution": ".planning.methods.solution",
            "Merge": ".planning.plan",
            "Plan": ".planning.plan",
            "solve": ".planning.solver",
            "verify": ".planning.verifier",
        },
    )

__all__ = [
    "InputError",
    "Instance",
    "Manifest",
    "Merge",
    "MergecastError",
    "Plan",
    "PlanError",
    "Solution",
    "SwarmError",
    "solve",
    "solve_by",
    "verify",
]
