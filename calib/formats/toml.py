"""TOML files, and validation errors in words that name the key."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from calib.errors import InputError
from calib.formats.text import read_text

MAX_BYTES = 1024**2
_MOST_SHOWN = 3
_PLAIN_WORDS = {"extra_forbidden": "unknown key", "missing": "this key is required"}


def read_toml(path: Path | str) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def explain(error: ValidationError, source: str) -> str:
    """Never quotes a value, which could be a password. A misspelt key comes first, as it causes the rest."""
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    described = []
    for problem in problems[:_MOST_SHOWN]:
        key = ".".join(map(str, problem["loc"]))
        cause = _PLAIN_WORDS.get(problem["type"], problem["msg"].removeprefix("Value error, "))
        described.append(f"{key}: {cause}" if key else cause)
    return f"{source}: {'; '.join(described)}"
