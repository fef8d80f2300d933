"""What the benchmarks share: timing, peers in their own environment, and result tables."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

HERE = Path(__file__).parent
PEER_PYTHON = HERE.parent / ".venv-peers" / "bin" / "python"
RELEASE_PYTHON = HERE.parent / ".venv-release" / "bin" / "python"

# Reports a child's own peak: a direct child of this process would inherit ours.
_MEASURE = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_maxrss, usage.ru_utime + usage.ru_stime)
sys.exit(status)
"""


class Cost(NamedTuple):
    seconds: float
    peak_gb: float
    cpu_seconds: float


def real_data() -> Path | None:
    folder = os.environ.get("NEURODECON_DATA")
    if not folder:
        print("NEURODECON_DATA is not set, so the cases on real data are skipped.")
    return Path(folder).absolute() if folder else None


def best_seconds(function: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time of several calls. Warm compiled code up beforehand."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def measure_python(*arguments: object, python: object = sys.executable) -> Cost:
    """Wall time and peak resident memory of a fresh Python process."""
    began = time.perf_counter()
    command = [sys.executable, "-c", _MEASURE, *map(str, (python, *arguments))]
    result = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
    unit = 1 if sys.platform == "darwin" else 1024
    peak, cpu_seconds = map(float, result.stdout.split())
    return Cost(time.perf_counter() - began, peak * unit / 1e9, cpu_seconds)


def measure_command(*arguments: object) -> Cost:
    return measure_python("-m", "neurodecon", *arguments)


def measure_release(*arguments: object) -> Cost:
    """The last release's command. -P keeps today's sources, in this folder, off its path."""
    return measure_python("-P", "-m", "neurodecon", *arguments, python=RELEASE_PYTHON)


def run_peer(script: str, time_limit: float = 600, **inputs: Any) -> dict[str, Any] | None:
    """Run `peers/<script>.py IN.npz OUT.npz` among the peers; None if it runs out of time."""
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(given, **inputs)
        command = [PEER_PYTHON, HERE / "peers" / f"{script}.py", given, answer]
        try:
            subprocess.run(command, check=True, timeout=time_limit, cwd=folder, stdout=sys.stderr)
        except subprocess.TimeoutExpired:
            return None
        return {key: value[()] for key, value in np.load(answer).items()}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, row by row as results arrive."""

    def cell(value: object) -> str:
        if isinstance(value, float | np.floating):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
