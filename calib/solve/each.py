"""Does a step of the solution at every frequency, on several cores if asked, and keeps the failures."""

import multiprocessing
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np

from calib.errors import CalibrationError

_FEWEST_FOR_A_WORKER = 16  # or starting it costs more than it saves
_CHUNK = 4  # frequencies to a message: more would save messages, but leave a worker idle at the end

_Result = TypeVar("_Result")
_inherited: list[Callable[[int], Any]] = []  # a worker's task, which reaches it by fork and not by pickle


def _attempt(work: Callable[[int], _Result], freq_hz: int) -> _Result | CalibrationError:
    """Runs `work` at one frequency, and returns its result or the CalibrationError for its failure."""
    try:
        return work(freq_hz)
    except CalibrationError as error:
        return error
    except np.linalg.LinAlgError:
        return CalibrationError("the readings do not determine the junction")


def _attempt_inherited(freq_hz: int) -> Any:
    """Runs `_attempt` in a worker, on the task that the worker inherited by fork."""
    return _attempt(_inherited[0], freq_hz)


def each(
    frequencies: Iterable[int],
    work: Callable[[int], _Result],
    errors: dict[int, CalibrationError],
    workers: int = 1,
) -> dict[int, _Result]:
    """Runs `work` at each frequency, and returns the results by frequency. Failures are added to `errors`.

    Up to `workers` forked processes share the frequencies, if there are enough of those.
    """
    todo = list(frequencies)
    if (workers := min(workers, len(todo) // _FEWEST_FOR_A_WORKER)) > 1:
        with ProcessPoolExecutor(
            workers, multiprocessing.get_context("fork"), _inherited.append, (work,)
        ) as pool:
            outcomes = list(pool.map(_attempt_inherited, todo, chunksize=_CHUNK))
    else:
        outcomes = list(map(partial(_attempt, work), todo))
    results = {}
    for freq_hz, outcome in zip(todo, outcomes, strict=True):
        if isinstance(outcome, CalibrationError):
            errors[freq_hz] = outcome
        else:
            results[freq_hz] = outcome
    return results
