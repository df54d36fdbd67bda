"""Print the manual's tables in Markdown, a row at a time."""


def header(*columns):
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)
