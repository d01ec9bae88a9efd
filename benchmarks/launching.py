"""A whole command, with its time and memory."""

import os
import subprocess
import sys
from typing import Any

MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10  # in the units of ru_maxrss
# A process starts with its parent's peak memory as its own, so commands get a small parent.
_LAUNCHER = """
import resource, signal, subprocess, sys, time
start = time.perf_counter()
process = subprocess.Popen(sys.argv[2:], stderr=subprocess.DEVNULL)
try:
    process.wait(float(sys.argv[1]))
except subprocess.TimeoutExpired:
    process.send_signal(signal.SIGINT)
    process.wait()
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak, process.returncode, file=sys.stderr)
"""


def launch(
    *arguments: Any, patience: float = 3600, environment: dict[str, str] | None = None
) -> tuple[float, int, str]:
    """The wall time, peak megabytes and output. It gets Ctrl-C after `patience` seconds."""
    command = [sys.executable, "-m", "bilevel_exact", *map(str, arguments)]
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, str(patience), *command],
        capture_output=True,
        check=True,
        text=True,
        env=os.environ | (environment or {}),
    )
    seconds, peak, status = done.stderr.split()
    if status not in ("0", "130"):
        raise RuntimeError(f"{' '.join(command)} ended with the status {status}")
    return float(seconds), int(peak) // MEGABYTE, done.stdout
