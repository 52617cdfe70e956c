"""What an analysis declares of itself. Its settings, `analyze` flags, payload and outputs follow from that.

The daemon loads every declaration, so none may import SciPy before it runs.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from calib.arrays import Reals
from calib.measure.result import Quality
from calib.sensing.sweep import NoResult, Sweep
from calib.values import Band, Section

Fields = dict[str, Any]
MOST_PPM = 100_000  # of a source's tolerance
MOTION = "the device's motion during the sweep"  # in `u95_omits`, until successive sweeps show it


def flagged(flag: Quality, cause: str) -> Fields:
    """Gives the fields with which an analysis warns against its own result."""
    return {"quality": flag.value, "cause": cause}


class Figure(NamedTuple):
    """One number of a result, which alarms can watch and outputs show. `field` and `u95` are its keys."""

    field: str
    u95: str
    label: str
    unit: str = ""
    distance: str = ""  # the key that says where it is
    needs: str = ""  # it is unknown while this key is null
    scales: bool = False  # with the source's frequency or the wave's speed, and so shares their tolerance
    values: tuple[float, float] | Literal["swept"] = (0.0, math.inf)  # that it can take
    if_null: Callable[[Fields], tuple[float, float]] | None = None  # its bounds, where it has no value
    at_least: str = ""  # the key of its lower bound, if that can be far nearer than its u95

    def bounds(self, result: Mapping[str, Any]) -> tuple[float, float] | None:
        """Gives the range in which the figure lies by its `own_u95`, or None if it lacks a value or a u95."""
        value, u95 = result[self.field], self.own_u95(result)
        if value is None or u95 is None:
            return None
        return result.get(self.at_least, value - u95), value + u95

    def own_u95(self, result: Mapping[str, Any]) -> float | None:
        """Gives the figure's u95 less the parts for tolerances and motion, as alarms use it, or None.

        Tolerances are the same in every sweep, and so hide no change. The part for motion would let a device
        silence its alarm by moving. All were added in quadrature, so this is √(u95² − tolerance² − motion²).
        """
        value, u95 = result[self.field], result[self.u95]
        if value is None or u95 is None:
            return u95  # type: ignore[no-any-return]
        scale_u95, motion_u95 = result.get("scale_u95"), result.get("motion_u95")
        tolerance = value * scale_u95 if self.scales and scale_u95 else 0
        motion = motion_u95.get(self.field, 0) if motion_u95 else 0
        return math.sqrt(max(u95**2 - tolerance**2 - motion**2, 0))


class Options(Section):
    """An analysis's table of settings. Each key is also a flag of `analyze`, with its description as help."""

    def warnings(self, polled_hz: Reals) -> Iterable[str]:
        """Says which settings cannot work at these rising frequencies, in words that name the key."""
        return ()

    def doubts(self, polled_hz: Reals) -> Iterable[str]:
        """The released name of `warnings`. `Analysis` calls this one, since a subclass may override it."""
        return self.warnings(polled_hz)

    def chosen(self, sweep: Sweep) -> Sweep:
        """Gives the part of the sweep that these settings select, by default all of it."""
        return sweep

    @property
    def scale_u95(self) -> float:
        """The relative tolerance that these settings add to every figure that `scales`."""
        return 0.0


class WithSpan(Options):
    span_hz: Band | None = Field(None, description="look only between these two frequencies")

    def chosen(self, sweep: Sweep) -> Sweep:
        return sweep.within(*self.span_hz) if self.span_hz else sweep


Own = TypeVar("Own", bound=Options)


@dataclass(frozen=True)
class Analysis(Generic[Own]):
    """The declaration of one kind of analysis: its settings, its figures and the function that runs it.

    `shape` is a class whose annotations are the result's fields. `run(sweep, options, **inputs)` gives them
    as plain values, or raises `NoResult`. It may add a `quality` with its `cause`, and `u95_omits`. `inputs`
    names what it takes beside the sweep.

    `motion(fields, moved)` is for an analysis that a moving device misleads. Given how far each figure may
    have moved during the sweep, it says how far each may be off. Its `shape` then has a field `motion_u95`.
    """

    name: str
    summary: str
    options: type[Own]
    shape: type
    figures: tuple[Figure, ...]
    run: Callable[..., Fields]
    fewest_points: int = 1
    inputs: tuple[Literal["baseline", "references", "transmission"], ...] = ()
    motion: Callable[[Fields, Mapping[str, float]], dict[str, float]] | None = None
    trips_when_flagged: bool = False  # whether a flagged result may trip an alarm, as far as its flag allows

    def result(
        self, sweep: Sweep, options: Own, frequency_ppm: float | None = None, **inputs: Any
    ) -> Fields | str:
        """Analyses a sweep. Returns the result's fields, or a sentence that says why there are none.

        Each u95 is widened by the tolerances. `frequency_ppm` is the source's, if that is known.
        """
        chosen = options.chosen(sweep)
        try:
            fields = self.run(chosen, options, **inputs)
        except NoResult as error:
            return str(error)
        except np.linalg.LinAlgError:
            return "the sweep does not determine it"
        omitted = ["the analyser's calibration"] if sweep.u95 is None else []
        omitted += fields.get("u95_omits", [])
        scale = math.hypot(options.scale_u95, 1e-6 * (frequency_ppm or 0))
        if frequency_ppm is None and any(figure.scales for figure in self.figures):
            omitted.append("the source's frequency")
        if self.motion:
            omitted.append(MOTION)
        gaps_hz = [list(gap) for gap in chosen.unmeasured_hz]
        return self._widened(fields, scale) | {"scale_u95": scale, "u95_omits": omitted, "gaps_hz": gaps_hz}

    def with_motion(self, fields: Fields, moved: Mapping[str, float]) -> Fields:
        """Widens each u95 of a `result`, given how far each figure may have `moved` during the sweep."""
        assert self.motion
        parts = self.motion(fields, moved)
        widened = {one.u95: math.hypot(fields[one.u95], parts[one.field]) for one in self.figures}
        omitted = [name for name in fields["u95_omits"] if name != MOTION]
        return fields | widened | {"motion_u95": parts, "u95_omits": omitted}

    def _widened(self, fields: Fields, scale: float) -> Fields:
        """Adds the relative tolerance `scale` to the u95 of each figure that `scales`, in a copy.

        u95 becomes √(u95² + (scale·value)²), also within lists such as a cable's reflections.
        """
        widened = dict(fields)
        for figure in self.figures:
            if figure.scales and fields.get(figure.field) is not None:
                widened[figure.u95] = math.hypot(fields[figure.u95], scale * fields[figure.field])
        for name, listed in fields.items():
            if isinstance(listed, list) and listed and isinstance(listed[0], dict):
                widened[name] = [self._widened(item, scale) for item in listed]
        return widened

    def warnings(self, options: Own, polled_hz: Reals) -> Iterator[str]:
        """Says why the analysis cannot work at these rising frequencies, if it cannot."""
        chosen_hz = options.chosen(Sweep.of(polled_hz, 0)).freq_hz
        if (count := len(chosen_hz)) < self.fewest_points:
            where = " within span_hz" if count < len(polled_hz) else ""
            needed = f"[{self.name}] needs at least {self.fewest_points} frequencies"
            yield f"{needed}, and {count} are polled{where}"
        else:
            yield from options.doubts(chosen_hz)

    def doubts(self, options: Own, polled_hz: Reals) -> Iterator[str]:
        """The released name of `warnings`. The daemon calls this one, since a subclass may override it."""
        return self.warnings(options, polled_hz)
