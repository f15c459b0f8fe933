"""The race's tables. A side of a case is a list of outcomes, in which a failed run is None."""

from statistics import median

from benchmarks import table
from benchmarks.racing.network import MULTICAST_MBIT

_MIB = 1024 * 1024
_MEDIA = {
    "switch": "Switch",
    "unicast": "No multicast",
    "shared": "One medium",
    "wifi": f"One medium with multicast at {MULTICAST_MBIT} Mbit/s",
}
_TITLES = (
    *("Case", "Network", "Joiners", "Ours (worst)", "Other", "Its time (worst)", "Ratio"),
    *("MiB on the wire, ours / its", "Processor seconds, ours / its", "Target", "Met"),
)


def head():
    table.head(*_TITLES)


def cells(name, case, ours, theirs):
    ratio, target, is_met = _judge_flow(case, ours) if case.has_flow else _judge(case, ours, theirs)
    sides = [ours] if case.has_flow else [ours, theirs]
    return (
        name,
        f"{_MEDIA[case.medium]}, {case.mbit:,} Mbit/s",
        case.joiners + (f", `--via {case.via}`" if case.via else ""),
        _times(ours),
        case.other or f"A TCP flow, {case.congestion}",
        _times(theirs),
        ratio,
        " / ".join(_figure(side, "wire_bytes", _MIB) for side in sides),
        " / ".join(_figure(side, "processor_seconds") for side in sides),
        target,
        "**no**" if None in ours else {True: "yes", False: "**no**", None: ""}[is_met],
    )


def _judge(case, ours, theirs):
    target = "sooner" if case.most_time == 1 else f"{case.most_time:g}"
    if case.most_bytes:
        target += f", and {case.most_bytes:.2f} of its bytes"
    if not (_are_sound(ours) and _are_sound(theirs)):
        return "", target, None
    time, wire = (_median(ours, key) / _median(theirs, key) for key in ("seconds", "wire_bytes"))
    if case.most_bytes:
        is_met = time < case.most_time and wire <= case.most_bytes
        return f"{time:.2f}, and {wire:.2f} of its bytes", target, is_met
    return f"{time:.2f}", target, time < case.most_time


def _judge_flow(case, ours):
    target = f"at least {case.least_flow:.0%}" if case.least_flow else ""
    if not _are_sound(ours):
        return "", target, None
    share, worst = _median(ours, "tcp_share"), min(each.tcp_share for each in ours)
    is_met = share >= case.least_flow if case.least_flow else None
    return f"It gets {share:.0%} ({worst:.0%})", target, is_met


def _times(side):
    if None in side:
        return f"**{side.count(None)} of {len(side)} failed**"
    if not side:
        return ""
    return f"{_median(side, 'seconds'):.1f} s ({max(each.seconds for each in side):.1f})"


def _figure(side, key, unit=1):
    return f"{_median(side, key) / unit:.1f}" if _are_sound(side) else "–"


def _are_sound(side):
    return bool(side) and None not in side


def _median(side, key):
    return median(getattr(each, key) for each in side)
