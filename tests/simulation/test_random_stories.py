"""A few seeds of what `make soak` runs by the hundred."""

import pytest

from tests.simulation.stand_ins import forget_results
from tests.simulation.story import running, simulate


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in (1, 2, 3))])
def test_no_promise_is_broken(seed):
    counts = simulate(seed, events=25)
    assert counts["readings checked"] > 0


def test_a_seed_always_tells_the_same_story():
    def told():
        forget_results()  # or the solver would be asked only once
        with running(5) as story:
            story.tell(6)
            return story.now, story.oracle.counts, [one["re"] for one in story.oracle.latest.values()]

    assert told() == told()
