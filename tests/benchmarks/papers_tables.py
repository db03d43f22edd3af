"""Markdown tables, printed a row at a time."""


def text(cells):
    short = (f"{x:.1e}".replace("e-0", "e-") if isinstance(x, float) else str(x) for x in cells)
    return ", ".join(short)


def row(*cells):
    print("|", " | ".join(text([cell]) for cell in cells), "|", flush=True)


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")
