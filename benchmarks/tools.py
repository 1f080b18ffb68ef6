"""Timing and printing that the benchmarks share."""

import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np


def timed(call, *arguments):
    """Return a call's result, and its time on the processor."""
    start = time.process_time()
    return call(*arguments), time.process_time() - start


def seconds(*calls, repeats=7):
    """Return each call's times, ``(repeats, calls)``, taking the calls in turn after a warm-up."""
    times = np.empty((repeats + 1, len(calls)))
    for row in times:
        for i, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[i] = time.perf_counter() - start
    return times[1:]


def ratio(first, second, repeats=7):
    """Return the median of the first call's time over the second's."""
    times = seconds(first, second, repeats=repeats)
    return np.median(times[:, 0] / times[:, 1])


def hardware(*peers):
    """Describe the processor and the versions that matter."""
    info, processor = Path("/proc/cpuinfo"), platform.processor()
    for line in info.read_text().splitlines() if info.exists() else ():
        processor = line.split(": ")[1] if line.startswith("model name") else processor
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", *peers))
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"


def table(header, rows):
    """Print a Markdown table as its rows arrive."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def with_error(values, digits=2):
    """Format a mean with its standard error."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"
