"""How the packages can be called. At a release, `python -m tests.support.surface` adds that to the sample."""

import inspect
import json
import re
from enum import Enum
from importlib import import_module
from itertools import takewhile
from pathlib import Path

from pydantic import BaseModel

SAMPLES = Path(__file__).parents[1] / "samples"
NAMES = json.loads((SAMPLES / "released-names.json").read_text())
CALLS = SAMPLES / "released-calls.txt"
PACKAGES = ("calib", "daemon", "hw", "sim")


def _is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


def parameters(thing):
    """Such as `(a, b=, *, c)`, or empty for what is not a function or class of ours."""
    # A cached_property counts as a routine, and from Python 3.13 as one of ours.
    if not (callable(thing) and (inspect.isroutine(thing) or inspect.isclass(thing)) and _is_ours(thing)):
        return ""
    if inspect.isclass(thing) and issubclass(thing, Enum):
        return ""
    if inspect.isclass(thing) and issubclass(thing, BaseModel):  # it has no signature until first used
        fields = (name + "=" * (not field.is_required()) for name, field in thing.model_fields.items())
        return f"(*, {', '.join(fields)})"
    try:
        found = inspect.signature(thing).parameters.values()
    except ValueError:  # an exception with no __init__ of its own
        return ""
    bare = [p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else 0) for p in found]
    return str(inspect.Signature(bare)).replace("=0", "=")


def surface(aliases=True):
    """The parameters of each released name, and of each public member of a released class."""
    found = {}
    for path, names in NAMES.items():
        for name in names.split():
            thing = getattr(import_module(path), name)
            home = getattr(thing, "__module__", path) if callable(thing) else None
            if not aliases and home != path and (home is None or name in NAMES.get(home, "").split()):
                continue  # a constant, or described at its own path
            found[f"{path}.{name}"] = parameters(thing)
            for base in filter(_is_ours, thing.__mro__) if inspect.isclass(thing) else ():
                for member in (*vars(base), *vars(base).get("__annotations__", ())):
                    if not member.startswith(("_", "model_")):
                        found[f"{path}.{name}.{member}"] = parameters(getattr(thing, member, None))
    return found


def _by_place(taken):
    return [name.rstrip("=") for name in takewhile(lambda name: name[0] != "*", taken)]


def still_takes(now, released):
    """Whether each call that fitted the `released` parameters fits those of `now`, with the same meaning."""
    if not (now and released):
        return not released
    new, old = (re.findall(r"[\w*]+=?", text) for text in (now, released))
    kept = all(name in new or f"{name}=" in new for name in old if name != "*")
    no_more_required = all(name in old for name in new if name[0] != "*" and name[-1] != "=")
    return kept and no_more_required and _by_place(new)[: len(_by_place(old))] == _by_place(old)


def released_calls():
    return [re.fullmatch(r"([\w.]+)(.*)", line).groups() for line in CALLS.read_text().splitlines()]


if __name__ == "__main__":
    lines = {*released_calls(), *surface(aliases=False).items()}
    CALLS.write_text("".join(f"{name}{taken}\n" for name, taken in sorted(lines)))
