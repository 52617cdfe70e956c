"""With any one safeguard taken out of the source, its test fails. `make mutants` runs all of them."""

from pathlib import Path

import pytest

from bench.mutants import failure_of, mutated_texts
from bench.safeguards import MUTANTS

CHEAPEST = MUTANTS["a board is not asked for its ID again"]


@pytest.mark.parametrize("name", MUTANTS)
def test_each_mutant_fits_the_source_and_names_a_test(name):
    for path, text in mutated_texts(MUTANTS[name]).items():
        compile(text, path, "exec")
    path, test = MUTANTS[name].caught_by.split("::")
    assert f"\ndef {test}(" in (Path(__file__).parents[1] / path).read_text()


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "a board is not asked for its ID again",
        "a switch that sticks inside is not tested",
        "calibration.plane is ignored",
    ],
)
def test_a_mutant_is_caught(name):
    assert failure_of(MUTANTS[name])


def edited_to(text):
    return CHEAPEST._replace(edits=[CHEAPEST.edits[0]._replace(broken=text)])


def test_a_harmless_edit_is_not_caught():
    assert failure_of(edited_to(f"{CHEAPEST.edits[0].sound}  # as it was")) is None


def test_an_edit_that_only_breaks_the_code_proves_nothing():
    with pytest.raises(RuntimeError, match="could not judge"):
        failure_of(edited_to(CHEAPEST.edits[0].sound.replace("self.", "gone.")))


def test_an_edit_that_no_longer_fits_the_source_is_refused():
    with pytest.raises(ValueError, match="no longer has"):
        failure_of(CHEAPEST._replace(edits=[CHEAPEST.edits[0]._replace(sound="no such line")]))
