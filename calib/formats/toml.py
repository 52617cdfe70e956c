"""TOML files, and validation errors in words that name the key."""

import logging
import os
import re
import tomllib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from calib.errors import InputError
from calib.formats.nearest import suggestion
from calib.formats.text import read_and_tell_guess

MAX_BYTES = 1024**2
_MOST_SHOWN = 3
_PLAIN_WORDS = {
    "extra_forbidden": "unknown key",
    "missing": "this key is required",
    "greater_than": "must be above {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be below {lt}",
    "less_than_equal": "must be at most {le}",
    "finite_number": "must be a finite number",
    "literal_error": "must be {expected}",
    "too_short": "needs at least {min_length}",
    "too_long": "may have at most {max_length}",
    "string_too_short": "cannot be empty",
    "string_too_long": "may have at most {max_length} characters",
    "string_pattern_mismatch": "has a character that it may not have, such as a space, '+' or '#'",
}
_KINDS = {
    "int": "a whole number, with no unit",
    "float": "a number, with no unit",
    "bool": "true or false",
    "string": "text in quotes",
    "path": "a file's name in quotes",
    **dict.fromkeys(("tuple", "list", "frozen"), "a list in [brackets]"),
    **dict.fromkeys(("model", "dict"), "a table"),
    **dict.fromkeys(("datetime", "timezone"), "a time such as 2030-01-01T00:00:00Z"),
}
_BACKSLASHES = (
    r"in double quotes a backslash is special: write a Windows path in single quotes, as 'C:\kits\a.s1p'"
)
_NOT_UTF8 = "the file is not in UTF-8, so it is read as Western European (Windows-1252)"
# A path in double quotes, where even an escape that TOML allows, such as \t, is not meant.
_WINDOWS_PATH = re.compile(
    r"""^[^#'"\n]*=\s*"(?:[A-Za-z]:\\(?!\\)|[^"\\\n]*\\[^"\\\n][^"\n]*\.[A-Za-z]\w+")""", re.MULTILINE
)


def _outside_ascii(value: Any, key: str = "") -> Iterator[str]:
    """Gives each key whose name or text has a character that depends on the code page."""
    if isinstance(value, dict):
        for name, item in value.items():
            inner = f"{key}.{name}" if key else name
            yield from _outside_ascii(item, inner) if name.isascii() else [inner]
    elif isinstance(value, list):
        for item in value:
            yield from _outside_ascii(item, key)
    elif isinstance(value, str) and not value.isascii():
        yield key


@cache  # a command may read a file several times
def _warn_of_guess(path: str, keys: tuple[str, ...]) -> None:
    """Logs, once, that these keys may be garbled because the file's encoding had to be guessed.

    The guess may be right, so this is no error. No value is quoted, as one may be secret.
    """
    logging.getLogger(__name__).warning(
        "%s: %s may be garbled: %s. Save it as UTF-8", path, ", ".join(keys), _NOT_UTF8
    )


def read_toml(path: Path | str) -> dict[str, Any]:
    """Reads a TOML file. Raises InputError, with a remedy for the usual mistakes, if it is not valid."""
    text, guessed = read_and_tell_guess(path, MAX_BYTES)
    # In Shift JIS, GBK and Big5, the second byte of a character can be that of a backslash.
    encoding = f"; {_NOT_UTF8}: save it as UTF-8" if guessed else ""
    if (path_at := _WINDOWS_PATH.search(text)) and not re.match(r"\s*(password|query)\b", path_at[0]):
        line = text.count("\n", 0, path_at.end()) + 1
        raise InputError(f"{path}, line {line}: {_BACKSLASHES}{encoding}")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except ValueError as error:
        pasted = "; it has no-break spaces, as from a web page: retype them" if "\xa0" in text else ""
        raise InputError(f"{path}: not valid TOML: {error}{pasted}{encoding}") from None
    if guessed and (keys := tuple(dict.fromkeys(_outside_ascii(document)))):
        _warn_of_guess(os.path.realpath(path), keys)
    return document


def explain(error: ValidationError, source: str, model: type[BaseModel] | None = None) -> str:
    """Puts the first few problems of a validation error into one message, which names `source` and each key.

    It never quotes a value, which could be a password. A misspelt key comes first, as it causes the rest.
    With the `model` that refused the file, an unknown key gets the nearest name.
    """
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    # A list is not too short merely because its items were refused.
    parents = {problem["loc"][:-1] for problem in problems}
    problems = [
        problem for problem in problems if problem["type"] != "too_short" or problem["loc"] not in parents
    ]
    described = []
    for problem in problems[:_MOST_SHOWN]:
        key = ".".join(str(part) for part in problem["loc"] if not re.search(r"[\[(]|^float$", str(part)))
        kind, cause = (
            _KINDS.get(problem["type"].partition("_")[0]),
            problem["msg"].removeprefix("Value error, "),
        )
        if words := _PLAIN_WORDS.get(problem["type"]):
            cause = words.format_map(problem.get("ctx", {}))
        elif kind:
            cause = f"must be {kind}"
        if model and problem["type"] == "extra_forbidden":
            cause = "unknown table" if isinstance(problem["input"], dict) else cause
            if meant := suggestion(model, [str(part) for part in problem["loc"]]):
                cause += f" (did you mean {meant}?)"
        described.append(f"{key}: {cause}" if key else cause)
    return f"{source}: {'; '.join(described)}"
