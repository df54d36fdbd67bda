"""The message for a name that does not exist."""

import difflib
from collections.abc import Iterable

_MOST_LISTED = 30


def unknown(kind: str, name: str, known: Iterable[object]) -> str:
    """Say that ``name`` is not one of ``known``, suggest the nearest, and list them.

    >>> unknown("key", "rnak", ["dt", "rank"])
    "unknown key 'rnak'; did you mean 'rank'? The choices are: dt, rank"
    """
    names = [str(each) for each in known]
    if not names:
        return f"unknown {kind} {name!r}; there is none to choose from"
    meant = nearest(name, names)
    guess = f"; did you mean {meant!r}?" if meant else "."
    listed = ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
    return f"unknown {kind} {name!r}{guess} The choices are: {listed}"


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name of which ``name`` looks like a misspelling, if there is one."""
    by_letters = {_letters(each): each for each in known}
    close = difflib.get_close_matches(_letters(name), by_letters, n=1)
    return by_letters[close[0]] if close else None


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))
