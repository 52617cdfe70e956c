"""What an unknown key was meant to be: a like name in its table, or the same name in another."""

from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from typing import Any, get_args, get_origin

from pydantic import BaseModel

ANY_NAME = "NAME"  # stands for a name of the user's choice, as in [alarms.NAME]
Key = tuple[str, ...]
# difflib's ratios. Among the few keys of one table, "frequency" is like enough to "frequencies_hz".
_LIKE, _VERY_LIKE = 0.6, 0.8
_MOST_OFFERED = 3


def _tables_in(annotation: Any, key: Key) -> Iterator[tuple[Key, type[BaseModel]]]:
    """Yields (key, model) for each pydantic model within a field's type. A dict adds NAME to the key."""
    if get_origin(annotation) is dict:
        yield from _tables_in(get_args(annotation)[1], (*key, ANY_NAME))
    elif inner := get_args(annotation):
        for one in inner:
            yield from _tables_in(one, key)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield key, annotation


def keys_of(model: type[BaseModel], table: Key = ()) -> Iterator[Key]:
    """Yields the path of every key and table that the model takes, at any depth, below `table`."""
    for name, field in model.model_fields.items():
        yield (*table, name)
        for key, inner in _tables_in(field.annotation, (*table, name)):
            yield from keys_of(inner, key)


def is_at(known: Key, written: Sequence[str]) -> bool:
    """Says whether the `written` path is the `known` key, in which NAME matches any name."""
    return len(known) == len(written) and all(a in (b, ANY_NAME) for a, b in zip(known, written, strict=True))


def closest(word: str, names: Iterable[str], cutoff: float = _VERY_LIKE) -> str | None:
    """Returns the name that is most like `word`, or None if none is as similar as `cutoff`."""
    return next(iter(get_close_matches(word.lower(), list(names), 1, cutoff)), None)


def _in_words(key: Key, table: Sequence[str], known: Sequence[Key]) -> str:
    """Spells a key or a table as a suggestion to someone who is writing in `table`."""
    is_here, name = is_at(key[:-1], table), key[-1]
    if inside := [other[len(key)] for other in known if len(other) > len(key) and other[: len(key)] == key]:
        heading = ".".join((*table, name) if is_here else key)
        return f"[{heading}.{ANY_NAME}]" if ANY_NAME in inside else f"[{heading}]"
    if is_here:
        return name
    return f"{name} in [{'.'.join(key[:-1])}]" if key[:-1] else f"{name} above the first table"


def suggestion(model: type[BaseModel], written: Sequence[str]) -> str | None:
    """Suggests what an unknown key was meant to be, or returns None if nothing is near.

    Examples are "baud", "[measure]" and "interval_s in [measure]".
    """
    *table, name = written
    known = list(keys_of(model))
    here = {key[-1]: key for key in known if is_at(key[:-1], table)}
    others = [key for key in known if not is_at(key[:-1], table)]
    # The same name elsewhere is the better guess, so then only a very like one here is offered with it.
    found = [key for key in others if key[-1] == name.lower()]
    if like := closest(name, here, _VERY_LIKE if found else _LIKE):
        found.insert(0, here[like])
    if not found:
        like = closest(name, (key[-1] for key in others))
        found = [key for key in others if key[-1] == like]
    return " or ".join(_in_words(key, table, known) for key in found[:_MOST_OFFERED]) or None
