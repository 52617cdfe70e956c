"""The fields of a result, with its quality, and the user's quantities that follow from it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from calib import Quality
from calib.sensing.lookup import Lookup
from calib.sensing.sweep import NoResult
from daemon.conditions import Use
from daemon.payloads import RESULTS, OfSweep, Result
from daemon.settings import Settings

Fields = dict[str, Any]


class Found(NamedTuple):
    """A result, under the name of its topic. `swept_s` is on the monotonic clock.

    `bounds` are a quantity's, which are known even past the end of its table.
    """

    name: str
    payload: Fields
    swept_s: float
    use: Use = Use.ALL
    bounds: tuple[float, float] | None = None


def completed(kind: str, outcome: Fields | str) -> Fields:
    """Every field of that kind, null where it has no value. A text is the reason for there being none."""
    own = [name for name in RESULTS[kind].__annotations__ if name not in Result.__annotations__]
    fields = {"quality": 0, "cause": None} | dict.fromkeys(own)
    return fields | (
        {"quality": Quality.NO_RESULT.value, "cause": outcome} if isinstance(outcome, str) else outcome
    )


class Quantities:
    def __init__(self, settings: Settings) -> None:
        named = settings.named_figures
        self._tables = {
            name: (*named[one.of], Lookup(one.table), one.unit) for name, one in settings.quantities.items()
        }

    def of(self, kind: str, result: Mapping[str, Any]) -> dict[str, Fields]:
        """Those that follow from this result, each with its quality and whatever stamps it has."""
        inherited = {
            name: result[name] for name in (*OfSweep.__annotations__, "cause", "left_out") if name in result
        }
        quantities = {}
        for name, (source, figure, lookup, unit) in self._tables.items():
            if source != kind:
                continue
            fields: Fields = {**inherited, "value": None, "u95": None, "unit": unit}
            quantities[name] = fields
            if result[figure.field] is None:
                fields["quality"] |= Quality.NO_RESULT.value
                fields["cause"] = fields["cause"] or f"{figure.field} has no value"
                continue
            try:
                fields["value"], fields["u95"] = lookup(result[figure.field], result[figure.u95])
            except NoResult as error:
                fields["quality"] |= (Quality.NO_RESULT | Quality.OUT_OF_RANGE).value
                fields["cause"] = f"{figure.field} {error}"
        return quantities

    def following(self, source: Found) -> Iterator[Found]:
        for name, fields in self.of(source.name, source.payload).items():
            _, figure, lookup, _ = self._tables[name]
            value, u95 = source.payload[figure.field], source.payload[figure.u95]
            bounds = None if value is None else lookup.bounds(value, u95 or 0.0)
            use = source.use if fields["value"] is not None else min(source.use, Use.BOUNDS)
            yield Found(name, fields, source.swept_s, use, bounds)
