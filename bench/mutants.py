"""Takes each safeguard out of a copy of the source, and sees whether its test fails."""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path

import pytest

from bench.figures import show
from bench.safeguards import MUTANTS, Mutant

_ROOT = Path(__file__).parents[1]
_PACKAGES = ("bench", "calib", "daemon", "hw", "sim", "tests")
# Loaded once for all mutants, to save time. None of them may import the product.
_LIBRARIES = ["numpy", "paho.mqtt.client", "pydantic_settings", "pytest", "scipy.optimize"]
_STALE_EDIT = ("NameError", "ImportError", "SyntaxError", "AttributeError")


def mutated_texts(mutant: Mutant) -> dict[str, str]:
    """Returns each edited file's new text, by path. Raises ValueError if an edit no longer fits."""
    texts: dict[str, str] = {}
    for path, sound, broken in mutant.edits:
        text = texts.get(path) or (_ROOT / path).read_text()
        if text.count(sound) != 1:
            raise ValueError(f"{path} no longer has {sound!r} just once")
        texts[path] = text.replace(sound, broken)
    return texts


@contextmanager
def _mutated_copy(mutant: Mutant) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(_ROOT / "pyproject.toml", folder)
        for package in _PACKAGES:
            shutil.copytree(_ROOT / package, Path(folder, package))
        for path, text in mutated_texts(mutant).items():
            Path(folder, path).write_text(text)
        yield Path(folder)


def _run_test(folder: Path, test_id: str) -> tuple[int, str]:
    """Runs one test on the source in `folder`, in a process that has yet to import the product."""
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    os.environ["PYTHONPATH"] = str(folder)  # for a daemon that the test starts
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    os.environ.pop("PYTEST_XDIST_WORKER", None)
    options = ["-x", "-p", "timeout", "-o", "addopts=--import-mode=importlib", f"--basetemp={folder}/tmp"]
    with redirect_stdout(StringIO()) as printed:
        return int(pytest.main([*options, "--tb=short", test_id])), printed.getvalue()


def failure_of(mutant: Mutant) -> str | None:
    """Returns why the mutant's test fails, or None if it passes. A test that cannot run raises an error."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    with _mutated_copy(mutant) as folder, ProcessPoolExecutor(1, context) as process:
        code, printed = process.submit(_run_test, folder, mutant.caught_by).result()
    if code == pytest.ExitCode.OK:
        return None
    errors = [line.removeprefix("E").strip() for line in printed.splitlines() if line.startswith("E ")]
    # An edit that names what is no longer there would fail any test, and so prove nothing.
    if code != pytest.ExitCode.TESTS_FAILED or any(line.startswith(_STALE_EDIT) for line in errors):
        raise RuntimeError(f"{mutant.caught_by} could not judge the mutant:\n{printed}")
    return errors[0].removeprefix("tests.simulation.violation.")


def _first_story_to_fail(mutant: Mutant, seeds: int) -> str:
    command = [sys.executable, "-m", "bench.soak", "--until-violation", "--seeds", str(seeds)]
    with _mutated_copy(mutant) as folder:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return (done.stdout or done.stderr).strip().splitlines()[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="take only the mutants whose names have all of these")
    parser.add_argument("--stories", type=int, help="try this many random stories in place of the test")
    options = parser.parse_args()

    def is_caught(name: str) -> bool:
        if options.stories:
            said = _first_story_to_fail(MUTANTS[name], options.stories)
            caught = said.startswith("seed")
        else:
            failure = failure_of(MUTANTS[name])
            said, caught = failure or "its test passes", failure is not None
        show(name, "", said[:110], caught)
        return caught

    print("Safeguards taken out")
    chosen = [name for name in MUTANTS if all(word in name for word in options.words)]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        caught = sum(pool.map(is_caught, chosen))
    show("caught", f"{caught} of {len(chosen)}")
    sys.exit(caught < len(chosen) and not options.stories)


if __name__ == "__main__":
    main()
