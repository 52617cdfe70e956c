import math

import pytest

from daemon.alarms.wording import crossing, ranges

POLLED = range(2_200_000_000, 2_400_000_001, 10_000_000)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (("VSWR", "", 4.123, "above", 2), "VSWR 4.1, above 2"),
        (("VSWR", "", 2.0031, "above", 2), "VSWR 2.003, above 2"),
        (("VSWR", "", math.inf, "above", 2), "VSWR ∞, above 2"),
        (("Return loss", "dB", 6.21, "below", 10), "Return loss 6.2 dB, below 10 dB"),
        (("f", "Hz", 433_912_345, "above", 433.9e6), "f 433.912 MHz, above 433.9 MHz"),
        (("Q", "", 12345, "below", 20000), "Q 12000, below 20000"),
        (("Q", "", None, "below", 20000), "Q below 20000"),
    ],
)
def test_a_value_has_the_digits_that_set_it_apart_from_its_limit(arguments, text):
    assert crossing(*arguments) == text


@pytest.mark.parametrize(
    ("chosen", "polled", "text"),
    [
        (POLLED[3:16], POLLED, "2.23–2.35 GHz"),
        ([POLLED[0], *POLLED[5:8]], POLLED, "2.2, 2.25–2.27 GHz"),
        (POLLED[::4], POLLED, "6 places in 2.2–2.4 GHz"),
        ([433_920_000], [433_920_000], "433.92 MHz"),
        ([2_400_001_000], [2_400_000_000, 2_400_001_000], "2.400001 GHz"),
    ],
)
def test_frequencies_are_given_as_ranges(chosen, polled, text):
    assert ranges(set(chosen), polled) == text
