"""Cells of the tables, for rooms that may not have ended well."""

from benchmarks import table

NOTHING = "–"


def seconds(room):
    return f"**{room.problem}**" if room.problem else f"{room.outcome.seconds:.1f}"


def ratio(figure, baseline, most):
    """A figure is None if its run did not end well."""
    if figure is None or not baseline:
        return NOTHING if most is None else f"**none** (target {most:g})"
    return table.against(figure / baseline, most)


def time_of(room):
    return None if room.problem else room.outcome.seconds
