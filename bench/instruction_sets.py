"""The speed of `solve` in each of the kernel's builds, over that in AVX2."""

from __future__ import annotations

import functools
from unittest import mock

import jax

from jaxsimplex.linalg.native import loader

from .speed import make_sets, ours, set_count
from .timing import interleaved, machine

SHAPES = [(n, n) for n in (2, 4, 8, 16, 32, 64)] + [(128, 8)]
PATHS = {"svd": ("svd", False), "qr": ("qr", False), "shared": ("svd", True)}
# Times the usual number of sets, so that the cost of a call does not hide the kernel's.
MORE_SETS = 4


def main() -> None:
    library = loader.load()
    if isinstance(library, loader.Missing) or "avx2" not in library.instruction_sets:
        raise SystemExit("This needs AVX2, and `JAXSIMPLEX_PORTABLE=ON make kernel`.")
    print(machine())
    for p, n in SHAPES:
        for path, (solver, shared) in PATHS.items():
            *given, _ = make_sets(MORE_SETS * set_count(p, n), p, n, "float32", shared)
            runs = {}
            for name in library.instruction_sets:
                jax.clear_caches()
                with mock.patch.object(
                    loader, "load", return_value=library._replace(pinned_set=name)
                ):
                    compiled = ours(solver).lower(*given).compile()
                runs[name] = functools.partial(compiled, *given)
            times = interleaved(runs, 101)
            avx2 = times.pop("avx2")
            ratios = "  ".join(f"{name} {avx2 / taken:.2f}" for name, taken in times.items())
            print(f"{p}x{n} {path}: {ratios}", flush=True)


if __name__ == "__main__":
    main()
