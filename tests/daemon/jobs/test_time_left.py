import pytest

from daemon.jobs.forecast import Forecast
from tests.support.operator import Operator, connect


def test_the_forecast_follows_the_board_and_the_person():
    forecast = Forecast()
    forecast.readings_left, forecast.loads_by_hand_left, forecast.solving_s = 1000, 3, 5
    assert forecast.left_s is None
    forecast.measured(4, 0.04)
    assert forecast.left_s == 3 * 30 + 10 + 5
    forecast.waited(2)  # one quick answer
    assert forecast.left_s == 3 * 23 + 10 + 5
    for _ in range(16):
        forecast.waited(8)
    assert forecast.left_s == 3 * 11 + 10 + 5
    forecast.solving_s = 0
    forecast.solving()
    assert forecast.left_s is None


@pytest.mark.turned
def test_a_recalibration_says_how_long_it_has_left(rig):
    mqtt = rig.start()
    reply = mqtt.call("recalibrate")
    left = [
        step["left_s"]
        for step in mqtt.replies("recalibrate", reply["id"])
        if step.get("stage", "").startswith("measuring")
    ]
    left = [seconds for seconds in left if seconds is not None]
    assert left[0] > left[-1] > 0


@pytest.mark.turned
def test_so_does_one_by_hand(rig):
    rig.start()
    operator = Operator(rig, manual=True)
    first = operator.next()
    connect(rig.board, first["load"])
    assert first["left_s"] > operator.go_on()["left_s"] > first["left_s"] / 2 > 50
