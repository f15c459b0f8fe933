from dataclasses import replace


def without_proposers(plan):
    """A swarm's plan as `solve` would give it."""
    return replace(plan, merges=tuple(replace(merge, proposer=None) for merge in plan.merges))
