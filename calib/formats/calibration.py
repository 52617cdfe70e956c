"""Calibration files: versioned, strict JSON with a checksum."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from calib.arrays import Reals
from calib.capture import DETECTOR_COUNTS
from calib.detectors.linearization import Linearization
from calib.detectors.noise import Noise
from calib.detectors.powers import Detectors, Refinement
from calib.errors import InputError
from calib.formats.atomic import replacing
from calib.formats.text import read_text
from calib.kit.transfer import Transfer
from calib.measure.calibration import Calibration, Point
from calib.measure.junction import own_errors
from calib.measure.plane import Lineage
from calib.measure.references import References
from calib.thermometer import COLDEST_C, HOTTEST_C

FORMAT = "sixport-calibration"
FORMAT_VERSION = 3
_NOISE_PARTS = ("relative", "additive", "balance")
_PLAIN_FIELDS: dict[str, tuple[type, ...]] = {
    "id": (str,),
    "created": (str,),
    "method": (str,),
    "board_serial": (str, type(None)),
    "kit_digest": (str,),
    "z0": (int, float),
    "average": (int, type(None)),
    "temp_c": (int, float, type(None)),
}
_SAFE_ID = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}"


def _canonical(value: Any) -> Any:
    """Returns the value as it is checksummed, with arrays as lists and whole floats as integers.

    Other programs rewrite 50.0 as 50, which must not count as damage.
    """
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list | np.ndarray):
        items = value if isinstance(value, list) else value.tolist()
        return [item if type(item) is float and item % 1 else _canonical(item) for item in items]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _compact_json(value: Any, *, sort_keys: bool = False) -> str:
    return json.dumps(
        value, sort_keys=sort_keys, separators=(",", ":"), allow_nan=False, default=np.ndarray.tolist
    )


def _json_pieces(value: Any, depth: int, *, canonical: bool) -> Iterator[str]:
    """Yields a value's JSON in pieces, split to `depth`, since the whole may take tens of megabytes.

    The `canonical` form is the one that is checksummed: its keys are sorted, and whole floats are integers.
    """
    if not (depth and value and isinstance(value, dict)):
        yield _compact_json(_canonical(value), sort_keys=True) if canonical else _compact_json(value)
        return
    for number, key in enumerate(sorted(value) if canonical else value):
        yield f"{',' if number else '{'}{json.dumps(key)}:"
        yield from _json_pieces(value[key], depth - 1, canonical=canonical)
    yield "}"


def _checksum(content: dict[str, Any]) -> str:
    """Returns the SHA-256 of the content's canonical JSON, as `sha256:` and hexadecimal digits."""
    digest = hashlib.sha256()
    for piece in _json_pieces(content, 2, canonical=True):
        digest.update(piece.encode())
    return f"sha256:{digest.hexdigest()}"


def _swept_elsewhere(calibration: Calibration) -> bool:
    """Says whether the detectors' curves were measured at another temperature than the calibration."""
    law = calibration.linearization
    return bool(law and not law.declared and law.temp_c != calibration.temp_c)


def _version(calibration: Calibration) -> int:
    """Returns the oldest format version that holds this calibration, so that older releases can read it."""
    law = calibration.linearization
    if _swept_elsewhere(calibration) or (law and law.ripple.size):
        return FORMAT_VERSION
    return 2 if law and law.adc else 1


def _text(calibration: Calibration) -> Iterator[str]:
    """Yields the file's text in pieces, with one line for each key so that its head can be read by eye."""
    optional = {
        "switch_scatter": calibration.switch_scatter,
        "references": calibration.references and calibration.references.to_dict(),
        "lineage": calibration.lineage and calibration.lineage.to_dict(),
    }
    law = calibration.linearization
    content = {
        "format": FORMAT,
        "version": _version(calibration),
        **{name: getattr(calibration, name) for name in _PLAIN_FIELDS},
        "failures": {str(freq_hz): cause for freq_hz, cause in calibration.failures.items()},
        "warnings": list(calibration.warnings),
        "linearization": law and law.to_dict(),
        **({"swept_at_c": law.temp_c} if law and _swept_elsewhere(calibration) else {}),
        "by_hand": calibration.by_hand,
        "transfer": calibration.transfer and calibration.transfer.to_dict(),
        **{key: value for key, value in optional.items() if value},
        "points": {str(freq_hz): _point_content(point) for freq_hz, point in calibration.points.items()},
    }
    for number, (key, value) in enumerate({**content, "checksum": _checksum(content)}.items()):
        yield f'{"," if number else "{"}\n"{key}": '
        yield from _json_pieces(value, 1, canonical=False)
    yield "\n}\n"


def dumps(calibration: Calibration) -> str:
    """Returns the text of a calibration file, with its checksum."""
    return "".join(_text(calibration))


def _with_arrays(content: dict[str, Any]) -> dict[str, Any]:
    """Turns the long lists of a JSON object into arrays, in place, and returns the object.

    It runs as each object is parsed, so that the numbers do not pile up as Python floats.
    """
    for key in ("errors", "ring", "root", "matrix", *_NOISE_PARTS):
        if isinstance(content.get(key), list):
            with suppress(TypeError, ValueError, OverflowError):
                content[key] = np.array(content[key], dtype=float)
    return content


def _point_content(point: Point) -> dict[str, Any]:
    """Returns the stored form of one frequency's calibration."""
    return {
        "figures": point.figures,
        "noise": {name: getattr(point.noise, name) for name in _NOISE_PARTS},
        "ring": point.ring,
        "matrix": point.matrix,
        "errors": point.errors,
        **({"law": {"shift": point.law.shift.tolist(), "root": point.law.root}} if point.law else {}),
    }


def loads(text: str, *, source: str = "") -> Calibration:
    """Parses the text of a calibration file. `source` names the file in messages.

    Raises InputError if the text is damaged, is no calibration, or is from a newer release.
    """
    name = source or "the calibration"
    try:
        content = json.loads(
            text.removeprefix("\ufeff"), parse_constant=_refuse_constant, object_hook=_with_arrays
        )
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is damaged or not JSON: {error}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{name} is not a sixport calibration file")
    version = content.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{name} has format version {version}, from a newer release of sixport")
    try:
        if content.pop("checksum", None) != _checksum(content):
            raise ValueError("its checksum does not match")
        return _calibration(content)
    except KeyError as error:
        raise InputError(f"{name} is damaged: {error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{name} is damaged: {error}") from None


def _refuse_constant(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a number")


def _calibration(content: dict[str, Any]) -> Calibration:
    """Checks a file's parsed content, and builds the calibration. `loads` reports any error as damage."""
    for key, kinds in _PLAIN_FIELDS.items():
        if not isinstance(content[key], kinds):
            raise ValueError(f"{key} is of the wrong type")
    if not re.fullmatch(_SAFE_ID, content["id"]):
        raise ValueError("its id is not a plain name")
    if datetime.fromisoformat(content["created"]).tzinfo is None:
        raise ValueError("created has no time zone")
    if not content["points"]:
        raise ValueError("it has no frequency")
    stored = content["linearization"]
    linearization = None if stored is None else Linearization.from_dict(stored)
    count = (
        linearization.detectors if linearization else len(next(iter(content["points"].values()))["matrix"])
    )
    law_errors = Detectors(linearization).error_count
    points = {int(freq_hz): _point(point, count, law_errors) for freq_hz, point in content["points"].items()}
    if count not in DETECTOR_COUNTS or len({point.law is None for point in points.values()}) > 1:
        raise ValueError("its parts do not belong together")
    plain = {key: content[key] for key in _PLAIN_FIELDS}
    if plain["temp_c"] is not None and not COLDEST_C < plain["temp_c"] < HOTTEST_C:
        plain["temp_c"] = None  # earlier releases stored a thermometer's error value
    if linearization and not linearization.declared:
        swept_at_c = content.get("swept_at_c", plain["temp_c"])
        linearization = replace(linearization, temp_c=None if swept_at_c is None else float(swept_at_c))
    return Calibration(
        **plain,
        linearization=linearization,
        by_hand=bool(content.get("by_hand")),
        transfer=Transfer.from_dict(content["transfer"]) if content.get("transfer") else None,
        switch_scatter=float(content.get("switch_scatter", 0)),
        references=References.from_dict(content["references"]) if content.get("references") else None,
        lineage=Lineage.from_dict(content["lineage"]) if content.get("lineage") else None,
        points=points,
        failures={int(freq_hz): str(cause) for freq_hz, cause in content["failures"].items()},
        warnings=tuple(map(str, content["warnings"])),
    )


def _point(content: dict[str, Any], count: int, law_errors: int) -> Point:
    """Builds one frequency's calibration from its stored form, for `count` detectors.

    `law_errors` is the number of the law's errors. Raises ValueError for a wrong shape or a singular matrix.
    """
    matrix, law = _array(content, "matrix", count, 4), content.get("law")
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    if not norms.all() or np.linalg.matrix_rank(matrix / norms) < 3:
        raise ValueError("a matrix is singular")
    return Point(
        matrix,
        _array(content, "errors", count, 4, own_errors(count) + law_errors),
        Noise(*(_array(content["noise"], name, count) for name in _NOISE_PARTS)),
        {name: float(value) for name, value in content["figures"].items()},
        np.array(content.get("ring", []), dtype=float).reshape(-1, count),
        Refinement(_array(law, "shift", law_errors), _array(law, "root", law_errors, law_errors))
        if law
        else None,
    )


def _array(content: dict[str, Any], key: str, *shape: int) -> Reals:
    """Returns `content[key]` as an array. Raises ValueError unless it is finite and of this shape."""
    array = np.asarray(content[key], dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{key} is not an array of {shape} numbers")
    return array


def load(path: Path | str) -> Calibration:
    """Reads a calibration file. Raises InputError if it cannot be read or is damaged."""
    return loads(read_text(path), source=str(path))


def save(calibration: Calibration, path: Path | str) -> None:
    """Writes a calibration file atomically."""
    with replacing(path) as stream:
        stream.writelines(piece.encode() for piece in _text(calibration))
