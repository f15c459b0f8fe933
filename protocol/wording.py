"""Phrases for people, which the terminal, the report and the conformance suite share."""


def printable(text: str) -> str:
    """Escape whatever a terminal would act on. File names and peers' words come through here."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(count: int, noun: str) -> str:
    number = f"{count:,}" if isinstance(count, int) else count  # the method dv gives fractions
    return f"{number} {noun}{'' if count == 1 else 's'}"


def _saving(sent: int, baseline: int, cause: str = "coding") -> str:
    if not baseline or sent == baseline:
        return "the same"
    percent = 100 * abs(baseline - sent) // baseline  # rounded down, so never flattering
    return f"{cause} saves {percent}%" if sent < baseline else f"{percent}% more"


def savings(sent: int, uncoded_broadcast: int, unicast: int) -> tuple[str, str]:
    """Against each. Much of what is saved against unicast is not the work of coding."""
    cause = "coded broadcast" if sent < uncoded_broadcast else "broadcasting"
    return _saving(sent, uncoded_broadcast), _saving(sent, unicast, cause)


def duration(seconds: float) -> str:
    minutes, seconds = divmod(max(1, round(seconds)), 60)
    if minutes >= 60:
        return f"{minutes // 60:,} h {minutes % 60} min"
    return " ".join([f"{minutes} min"] * bool(minutes) + [f"{seconds} s"] * bool(seconds))


def amount(size: float) -> str:
    for unit in ("B", "KiB", "MiB"):
        if size < 1024:
            return f"{round(size, 1):g} {unit}"
        size /= 1024
    return f"{size:,.1f} GiB"
