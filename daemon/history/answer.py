"""One answer to the command `history`: a bounded part of a table, read at a pace that spares the poller."""

from typing import Any

from daemon.history.record import Record
from daemon.history.tables import COLUMNS, Line, Query, lines, step_for
from daemon.runtime.clock import Clock
from daemon.runtime.pacing import gently

MOST_LINES = 1000  # an answer ends with the whole row that reaches this count


def answer(events: Record, history: Record, query: Query, after: int, clock: Clock) -> dict[str, Any]:
    """Returns one part of a table, as the data of the reply to `history`.

    `next` is the `after` that gets the rest, with the same `step`, and is None at the end. `damaged` says
    whether any rows could not be read.
    """
    if query.table == "trend":
        query = query._replace(step=step_for(history, query, clock.wall()))
    rows: list[Line] = []
    damaged, following = False, None
    for found in gently(lines(events, history, query, clock.wall(), after), clock.sleep):
        if found is None:
            damaged = True
            continue
        rows += found[1]
        if len(rows) >= MOST_LINES:
            following = found[0]
            break
    step = {"step": query.step} if query.table == "trend" else {}
    return {"columns": COLUMNS[query.table], "rows": rows, "next": following, "damaged": damaged} | step
