"""The fields of a result, with its quality, and the user's quantities that follow from it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from calib import Quality
from calib.sensing.analysis import Fields, Figure
from calib.sensing.lookup import Lookup
from calib.sensing.sweep import NoResult
from daemon.conditions import Use
from daemon.payloads import RESULTS, Result
from daemon.settings import QuantitySettings, Settings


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
    """Fills out an analysis's outcome to all the fields of its kind, with None where it has no value.

    An outcome that is text becomes the `cause` of a result that is flagged NO_RESULT.
    """
    own = [name for name in RESULTS[kind].__annotations__ if name not in Result.__annotations__]
    fields = {"quality": 0, "cause": None} | dict.fromkeys(own)
    return fields | (
        {"quality": Quality.NO_RESULT.value, "cause": outcome} if isinstance(outcome, str) else outcome
    )


class _Table(NamedTuple):
    """A quantity's lookup table, with the analysis (`source`) and the figure that it is read by."""

    source: str
    figure: Figure
    lookup: Lookup
    own: QuantitySettings

    def read(self, result: Mapping[str, Any]) -> Fields:
        """Looks up a result's figure, and gives the quantity's `value`, `u95` and `u95_omits`.

        Raises `NoResult` if the figure is outside the table. A tolerance widens u95, but does not count in
        that test.
        """
        at, u95 = result[self.figure.field], result[self.figure.u95]
        value, _ = self.lookup(at, self.figure.own_u95(result))
        of_the_table = {"the table's rows": self.own.u95, "the curve between two rows": self.lookup.bend(at)}
        omitted = [*result["u95_omits"], *(name for name, part in of_the_table.items() if part is None)]
        if u95 is not None:
            u95 = math.hypot(self.lookup.spread(at, u95), *filter(None, of_the_table.values()))
        return {"value": value, "u95": u95, "u95_omits": omitted}

    def bounds(self, result: Mapping[str, Any]) -> tuple[float, float] | None:
        """Gives the least and the most that the quantity can be, or None if the figure has no value."""
        at = result[self.figure.field]
        return None if at is None else self.lookup.bounds(at, self.figure.own_u95(result) or 0.0)


class Quantities:
    """The user's quantities, such as moisture, each looked up in a table from a figure of a result."""

    def __init__(self, settings: Settings) -> None:
        named = settings.named_figures
        self._tables = {
            name: _Table(*named[one.of], Lookup(one.table), one) for name, one in settings.quantities.items()
        }

    def of(self, kind: str, result: Mapping[str, Any]) -> dict[str, Fields]:
        """Gives the fields of each quantity that follows from a result of this `kind`, by name.

        Each inherits the result's quality, time and number, and is flagged NO_RESULT if it has no value.
        """
        inherited = {name: result[name] for name in Result.__annotations__ if name in result}
        quantities = {}
        for name, table in self._tables.items():
            if table.source != kind:
                continue
            fields: Fields = {
                **inherited,
                "value": None,
                "u95": None,
                "unit": table.own.unit,
                "u95_omits": None,
            }
            quantities[name], field = fields, table.figure.field
            if result[field] is None:
                fields["quality"] |= Quality.NO_RESULT.value
                fields["cause"] = fields["cause"] or f"{field} has no value"
                continue
            try:
                fields |= table.read(result)
            except NoResult as error:
                fields["quality"] |= (Quality.NO_RESULT | Quality.OUT_OF_RANGE).value
                fields["cause"] = f"{field} {error}"
        return quantities

    def following(self, source: Found) -> Iterator[Found]:
        """Yields the quantities that follow from a result, each with its use and its bounds."""
        for name, fields in self.of(source.name, source.payload).items():
            use = source.use if fields["value"] is not None else min(source.use, Use.BOUNDS)
            yield Found(name, fields, source.swept_s, use, self._tables[name].bounds(source.payload))
