"""Kits with sliding terminations, from a file and from the library."""

from pathlib import Path

import pytest

from calib import Constant, InputError, Kit, Ring
from calib.formats.kit import read_kit

SAMPLE = Path(__file__).parents[2] / "samples/kit-v1-sliding.toml"


def edited(folder, old, new):
    (folder / "kit.toml").write_text(SAMPLE.read_text().replace(old, new))
    return folder / "kit.toml"


def test_positions_and_senses_are_read_and_count_in_the_digest(tmp_path):
    kit = read_kit(SAMPLE)
    assert kit.sliding["far"] == Ring(("far1", "far2", "far3", "far4", "far5"), clockwise=True)
    assert not kit.sliding["near"].clockwise
    assert read_kit(edited(tmp_path, '"far1"', '"Far 1"')).digest == kit.digest
    assert read_kit(edited(tmp_path, "counter", "")).digest != kit.digest


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[sliding.near]", "[ring]", "needs at least 3, or else two .* has only one"),
        (', "far5"', "", "sliding.far.loads: needs at least 5"),
        ("near2", "far2", "far2 is named twice"),
        ("near2", "Short", "short is named twice"),
        ("near2", "dut", "dut cannot be a load"),
        ("[standards.short]", "[verify.short]", "standards: this key is required"),
    ],
)
def test_an_unusable_file_is_refused_with_the_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_kit(edited(tmp_path, old, new))


@pytest.mark.parametrize(
    ("loads", "cause"), [("abcd", "needs 5 positions, not 4"), ("abcds", "s is named twice")]
)
def test_the_library_refuses_the_same(loads, cause):
    with pytest.raises(InputError, match=cause):
        Kit({"s": Constant(-1)}, sliding={"far": Ring(tuple(loads))})


def test_positions_named_like_a_ring_are_not_one():
    names = tuple(f"ring{number}" for number in range(1, 6))
    assert Kit({"short": Constant(-1)}, sliding={"far": Ring(names)}).ring_among(names).loads == ()
