"""The one error and the one warning that bad input raises, and helpers for their messages."""

import difflib
import re
from collections.abc import Iterable


class InputError(ValueError):
    """The user's files or options cannot be used. The message names the cause and the cure."""

    def __init__(self, *messages: object) -> None:
        super().__init__(*(redact(each) if isinstance(each, str) else each for each in messages))


class InputWarning(UserWarning):
    """Something in the input is doubtful or was skipped, and the work goes on."""


def redact(text: str) -> str:
    """Remove the password and the query string, which may hold a token, from every URL in a text.

    >>> redact("Cannot read https://me:secret@host/a.csv?token=abc. Check it.")
    'Cannot read https://host/a.csv. Check it.'
    """
    # A password may hold a slash, which a port's number before a path must not be taken for.
    text = re.sub(r"(?<=\w://)([^/\s\"':]+:(?!\d+/)[^\s\"'@]*@)?([^/\s\"']*@)?", "", text)
    return re.sub(r"(?i)(https?://[^\s?\"']*|://[^\s?\"']*(?=\?\w+=))\?[^\s\"']*[^\s\"'.,:;)]", r"\1", text)


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Make an error for a mistyped name, which suggests the nearest known one.

    >>> print(unknown_name("method", "clipper", ["cliper", "blend"]))
    Unknown method 'clipper'. Did you mean 'cliper'? Choose from: cliper, blend.
    """
    choices = list(known)
    nearest = difflib.get_close_matches(name.lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def listed(items: Iterable[object], most: int = 8) -> str:
    """Join the first few names, for a message.

    >>> listed("abcde", most=3)
    'a, b, c and 2 more'
    """
    names = list(map(str, items))
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
