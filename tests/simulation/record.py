"""At a story's end, the record on the card must agree with what was published."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from daemon.history.recorder import records_of
from daemon.history.tables import COLUMNS, Query, lines
from daemon.settings import Settings
from tests.simulation.violation import require


def check_record(story):
    plant, oracle = story.plant, story.oracle
    plant.stop(kill=False)
    story.listen()
    records = records_of(Settings(**plant.config), offline=True)

    def table(name):
        found = list(lines(*records, Query(name), plant.clock.wall()))
        require(None not in found, f"the {name} cannot be read whole")
        return [dict(zip(COLUMNS[name], line, strict=True)) for _, block in found for line in block]

    rises = defaultdict(list)
    for event in table("events"):
        rises[event["name"]].append("raised: " in event["text"].rpartition("the last: ")[2][:8])
    for name in oracle.alarms:
        told = rises[f"alarm/{name}"]
        require(any(told[-1:]) == oracle.is_active(name), f"the events do not end as the alarm {name} does")
        require(
            len(told) > 40 or all(one != next_one for one, next_one in pairwise(told)),
            f"{name}: an event is lost",
        )
    for row in table("volts"):
        heard = oracle.real_parts[row["freq_hz"], row["cal"]]
        published = row["re"] is None or np.isclose(heard, row["re"], rtol=1e-6, atol=0).any()
        require(published, f"the volts hold a Γ that was never published: {row}")
    require(table("trend"), "there is no trend")
