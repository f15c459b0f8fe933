"""Markdown tables for docs/performance.md, printed as they are measured."""


def head(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def against(figure, most, form=".2f"):
    """The figure with its target, if it has one. A miss is bold."""
    text = format(figure, form)
    if most is None:
        return text
    return f"{text if figure <= most else f'**{text}**'} (target {most:,g})"
