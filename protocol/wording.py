"""Phrases for people, which the terminal, the report and the conformance suite share."""


def printable(text: str) -> str:
    """Escape whatever a terminal would act on. File names and peers' words come through here."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(count: int, noun: str) -> str:
    number = f"{count:,}" if isinstance(count, int) else count  # the method dv gives fractions
    return f"{number} {noun}{'' if count == 1 else 's'}"


def saving(sent: int, baseline: int) -> str:
    if not baseline or sent == baseline:
        return "the same"
    percent = 100 * abs(baseline - sent) // baseline  # rounded down, so never flattering
    return f"coding saves {percent}%" if sent < baseline else f"{percent}% more"


def amount(size: float) -> str:
    for unit in ("B", "KiB", "MiB"):
        if size < 1024:
            return f"{round(size, 1):g} {unit}"
        size /= 1024
    return f"{size:,.1f} GiB"
