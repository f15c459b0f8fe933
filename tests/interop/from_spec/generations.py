"""The dealing of packets into generations, and the window over them."""

from collections import Counter

MIB = 1 << 20


def capacity_of(piece_size):
    return min(256, 16 * MIB // piece_size)


def runs(numbering, has_sets):
    """The packets to send, in the runs that are not empty."""
    anywhere = frozenset().union(*has_sets)
    wanted = sorted(p for p in anywhere if not all(p in has for has in has_sets))
    pack_of = numbering.pack_of
    whole = [p for p in wanted if p not in pack_of]
    singles = [p for p in wanted if p in pack_of and pack_of[p] not in anywhere]
    return [run for run in (whole, singles) if run]


def deal(numbering, has_sets):
    """The columns of each generation."""
    capacity = capacity_of(numbering.piece_size)
    return [each for run in runs(numbering, has_sets) for each in deal_run(run, has_sets, capacity)]


def deal_run(packets, has_sets, capacity):
    if len(packets) <= capacity:
        return [packets]
    lacking = {p: [seat for seat, has in enumerate(has_sets) if p not in has] for p in packets}
    most = max(len(set(packets) - has) for has in has_sets)
    count = max(-(-len(packets) // capacity), -(-most // 64))
    columns, lacks = [[] for _ in range(count)], [Counter() for _ in range(count)]
    for packet in sorted(packets, key=lambda p: (-len(lacking[p]), p)):
        counts = {
            g: [lacks[g][seat] for seat in lacking[packet]]
            for g in range(count)
            if len(columns[g]) < capacity
        }
        *_, chosen = min((max(c), sum(c), g) for g, c in counts.items())
        columns[chosen].append(packet)
        lacks[chosen].update(lacking[packet])
    return list(map(sorted, columns))


def cut_down(has_sets, columns):
    """The columns that each seat holds."""
    return [frozenset(c for c, packet in enumerate(columns) if packet in has) for has in has_sets]


def window_end(piece_size, rows, start):
    """The first generation past the window. `rows` has each generation's sum-rate."""
    end, limit = start, min(512, 32 * MIB // piece_size)
    while end < min(len(rows), start + 16) and sum(rows[start : end + 1]) <= limit:
        end += 1
    return end
