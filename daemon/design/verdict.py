"""A prediction in plain words, and as JSON."""

import textwrap
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from daemon.design.frequencies import at_most
from daemon.design.limits import U95_PER_ERROR, Limit
from daemon.design.loads import Proposal
from daemon.design.prediction import AtFrequency, Prediction
from daemon.report.q_points import polar
from daemon.report.tables import megahertz

_MOST_SPANS = 4  # that are named in one sentence
_MOST_ROWS = 21
_WIDTH = 100


class Obstacle(NamedTuple):
    """One limit, and the runs of frequencies that it makes unusable."""

    limit: Limit
    spans: list[list[AtFrequency]]

    @property
    def text(self) -> str:
        """A sentence on where the limit is met, with the detail from the middle of its widest span."""
        widest = max(self.spans, key=len)
        where = _spans(self.spans)
        return f"{where[0].upper()}{where[1:]}, {widest[len(widest) // 2].problem}."


def span(low_hz: int, high_hz: int) -> str:
    """Puts a range of frequencies in words, as "from 100 to 200 MHz" or "at 100 MHz"."""
    if low_hz == high_hz:
        return f"at {megahertz(low_hz)}"
    return f"from {megahertz(low_hz).removesuffix(' MHz')} to {megahertz(high_hz)}"


def _spans(runs: list[list[AtFrequency]]) -> str:
    """Puts the widest few runs of frequencies in words, and counts the rest."""
    widest = sorted(sorted(runs, key=len)[-_MOST_SPANS:], key=lambda run: run[0].freq_hz)
    parts = [span(run[0].freq_hz, run[-1].freq_hz) for run in widest]
    if more := len(runs) - len(widest):
        parts.append(f"in {more} more place{'s' * (more > 1)}")
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def obstacles(prediction: Prediction) -> list[Obstacle]:
    """Groups the unusable frequencies by their limit, the most widespread first."""
    found: dict[Limit, Obstacle] = {}
    for limit, run in groupby(prediction.points, lambda point: point.problem and point.problem.limit):
        if limit:
            found.setdefault(limit, Obstacle(limit, [])).spans.append(list(run))
    return sorted(found.values(), key=lambda one: -sum(map(len, one.spans)))


def headline(prediction: Prediction) -> str:
    """Says in one line where the design is usable, or that it is not."""
    if not prediction.usable:
        return f"Not usable {span(prediction.points[0].freq_hz, prediction.points[-1].freq_hz)}"
    whole = len(prediction.usable) == len(prediction.points) > 1
    return f"Usable {_spans(prediction.bands)}{', which is the whole band' * whole}"


def summary(prediction: Prediction) -> str:
    """Says what "usable" means, and gives the typical and the worst error where the design is."""
    usable = {point.freq_hz: point.rms_error or 0 for point in prediction.usable}
    most = prediction.most_error
    meaning = (
        f"Usable means an RMS error of Γ of at most {most:g}, and a u95 of at most {U95_PER_ERROR * most:g}."
    )
    if not usable:
        return meaning
    worst = max(usable, key=usable.__getitem__)
    return (
        f"{meaning} There the error is typically {np.median(list(usable.values())):.4f}, "
        f"and at most {usable[worst]:.4f}, at {megahertz(worst)}."
    )


def loads_title(proposal: Proposal) -> str:
    return f"Loads for a switch of {len(proposal.loads) + 1} ports, {span(*proposal.band_hz)}"


def figures(point: AtFrequency) -> tuple[str, str]:
    """Returns a point's RMS error and u95 as text, or "refused" and "" if it has none."""
    return ("refused", "") if point.rms_error is None else (f"{point.rms_error:.4f}", f"{point.u95:.4f}")


def _wrapped(text: str, first: str = "", indent: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=indent, break_on_hyphens=False)


def _table(prediction: Prediction) -> Iterator[str]:
    """Yields the lines of a table of q-points, error and u95, for an even choice of the frequencies."""
    points = prediction.points
    picks = at_most(_MOST_ROWS, points)
    yield (
        f"\n{'MHz':>11}"
        + "".join(f"{f'q{k + 1}':>14}" for k in range(len(points[0].q)))
        + f"{'error':>10}{'u95':>8}"
    )
    for point in picks:
        limit = f"  {point.problem.limit.name.lower()}" if point.problem else ""
        error, u95 = figures(point)
        q_points = "".join(f"{polar(q):>14}" for q in point.q)
        yield f"{point.freq_hz / 1e6:11.7g}{q_points}{error:>10}{u95:>8}{limit}"
    if len(picks) < len(points):
        yield f"These are {len(picks)} of {len(points)} frequencies. --json and -o give all of them."


def lines(prediction: Prediction | None, proposal: Proposal | None) -> Iterator[str]:
    """Yields the text for a terminal, the verdict first."""
    if prediction:
        yield _wrapped(f"{headline(prediction)}.")
        yield _wrapped(summary(prediction))
        for obstacle in obstacles(prediction):
            yield "\n" + _wrapped(obstacle.text)
            yield _wrapped(obstacle.limit.remedy, "  Remedy: ", "  ")
        if prediction.findings:
            yield ""
        for subject, good, text in prediction.findings:
            yield _wrapped(text, f"{'ok' if good else '!!'}  {subject:<12} ", " " * 17)
    if proposal:
        yield "\n" * bool(prediction) + _wrapped(f"{loads_title(proposal)}. {proposal.note}", "# ", "# ")
        yield proposal.toml()
    if prediction:
        yield from _table(prediction)
        yield "\n" + _wrapped(prediction.basis)


def _point_as_json(point: AtFrequency) -> dict[str, Any]:
    problem = point.problem
    return {
        "freq_hz": point.freq_hz,
        "q": [[q.real, q.imag] for q in point.q.tolist()],
        "rms_error": point.rms_error,
        "problem": problem and str(problem),
        "u95": point.u95,
        "limit": problem and problem.limit.name.lower(),
    }


def as_json(prediction: Prediction | None, proposal: Proposal | None) -> dict[str, Any]:
    result: dict[str, Any] = {}
    if prediction:
        result |= {
            "verdict": headline(prediction),
            "basis": prediction.basis,
            "usable_hz": [[run[0].freq_hz, run[-1].freq_hz] for run in prediction.bands],
            "limits": [
                {"limit": one.limit.name.lower(), "text": one.text, "remedy": one.limit.remedy}
                for one in obstacles(prediction)
            ],
            "board": {subject: {"good": good, "text": text} for subject, good, text in prediction.findings},
            "frequencies": list(map(_point_as_json, prediction.points)),
        }
    if proposal:
        keys = {"end", "pad_db", "length_mm"}
        result["loads"] = {name: load.model_dump(include=keys) for name, load in proposal.loads.items()}
    return result
