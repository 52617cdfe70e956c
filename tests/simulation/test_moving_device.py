"""Grain that gets wetter while it is swept, through the whole daemon under the turned clock."""

from datetime import datetime

from bench.sensing import resonator
from calib.sensing.analysis import MOTION
from calib.sensing.resonance import ANALYSIS
from tests.simulation.story import running
from tests.simulation.uses import Grain

Q_LOADED, SPEED_HZ_PER_S = 25, 100e6


class MovingGrain(Grain):
    """Its resonance falls by 4 MHz in each sweep of 0.04 s, from `began_s` until it is at 2.372 GHz."""

    interval_s = 0.2
    clock, began_s = None, float("inf")

    def f0_hz(self, now_s):
        return max(2.472e9 - SPEED_HZ_PER_S * max(now_s - self.began_s, 0), 2.372e9)

    def gamma(self, _state, freq_hz):
        return complex(resonator(freq_hz, self.f0_hz(self.clock.now if self.clock else 0), Q_LOADED, 0.7))

    def exceeded(self, *_):
        return {"wet": None}


def test_u95_covers_a_drift_and_narrows_after_it_and_the_alarm_trips():
    use, heard = MovingGrain(), []
    with running(1, {"tracking": {"enabled": False}}, use=use, law="square", loads="full") as story:
        assert story.ask("recalibrate", manual=True)["data"]["plane"] == "connector"  # where f₀ is known
        story.wait(0.5)
        story.oracle.limits.resonance_came = lambda result, heard_s: heard.append(result)
        assert story.wait(60, lambda: len(heard) > 2)
        use.clock, use.began_s = story.plant.clock, story.now
        assert story.wait(10, lambda: story.oracle.is_active("wet"))
        story.wait(0.5)
        epoch_s = use.clock.wall() - story.now
    true_hz = [use.f0_hz(datetime.fromisoformat(result["time"]).timestamp() - epoch_s) for result in heard]
    f0, last = ANALYSIS.figures[0], heard[-1]
    moving = [(one, hz) for one, hz in zip(heard, true_hz, strict=True) if 2.372e9 < hz < 2.465e9]
    assert len(moving) >= 4
    assert any(abs(one["f0_hz"] - hz) > 2 * f0.own_u95(one) for one, hz in moving)
    for result, f0_hz in moving:
        assert (result["quality"], MOTION in result["u95_omits"]) == (0, False)
        assert abs(result["f0_hz"] - f0_hz) < result["f0_u95_hz"]
        assert abs(result["q_loaded"] - Q_LOADED) < result["q_loaded_u95"]
    assert abs(last["f0_hz"] - 2.372e9) < last["f0_u95_hz"] < 1.2 * f0.own_u95(last)
