"""Third-party sweeps with published answers. They lie outside the project, so a test skips without them."""

from pathlib import Path

import pytest

SWEEPS = Path(__file__).parents[3] / "shared/sweeps"


def measured(name):
    path = SWEEPS / f"{name}.s1p"
    return path if path.exists() else pytest.skip(f"the measured sweep {path.name} is not here")
