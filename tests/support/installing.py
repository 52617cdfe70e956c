"""The half of the install script that needs no root."""

import os
import subprocess
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "systemd/install.sh"


def install(root, *options):
    """With a pip that does nothing: .ci/check-install tries the real one."""
    pip = root / "opt/sixport/bin/pip"
    if not pip.exists():
        pip.parent.mkdir(parents=True)
        pip.write_text("#!/bin/sh\n")
        pip.chmod(0o755)
    environment = os.environ | {"DESTDIR": str(root)}
    return subprocess.run([SCRIPT, *options], env=environment, capture_output=True, text=True)
