"""The command line: ``python -m skjmls compile``."""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence

from . import _every_kernel
from ._core.compiling.jit import INTERPRETED

_ABOUT = """Compile every routine now and cache it, so that no later call waits. The cache goes to
NUMBA_CACHE_DIR if that is set, and otherwise beside the package. It serves this installation on
this kind of processor; set NUMBA_CPU_NAME=generic, now and at run time, to serve any."""


def _require_cached(folders: list[str | None]) -> None:
    if None in folders:
        sys.exit(
            "skjmls could not cache its compiled routines, so each process would compile them "
            "again. Set NUMBA_CACHE_DIR to a folder that you can write, on a disk with room."
        )


def _folders() -> list[str | None]:
    """Return where each kernel that has run is cached, or None if it is not."""
    return [each.stats.cache_path for each in _every_kernel.kernels() if each.signatures]


def compile_all() -> None:
    """Fill the cache and say where it is, or exit with an error."""
    if INTERPRETED:
        sys.exit("NUMBA_DISABLE_JIT is set, so skjmls cannot compile anything. Unset it.")
    _every_kernel.MODEL.sample(2, random_state=0)  # two small kernels, to fail before the wait
    _require_cached(_folders())
    _every_kernel.results()
    _require_cached(_folders())
    print(f"All {len(_folders())} routines are compiled and cached:")
    for folder, count in sorted(Counter(_folders()).items()):
        print(f"{count:4} in {folder}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command that the arguments name."""
    parser = argparse.ArgumentParser(prog="python -m skjmls")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("compile", help="compile and cache every routine", description=_ABOUT)
    parser.parse_args(arguments)
    compile_all()


if __name__ == "__main__":
    main()
