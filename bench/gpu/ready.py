"""Prints this Python's path if it has all that `make gpu` needs, which then installs nothing."""

import importlib.util
import sys

_NEEDED = """jax_plugins cuda.core cuda.bindings optax charset_normalizer tabulate tqdm
    pytest xdist hypothesis mpmath jaxtyping"""

if __name__ == "__main__" and all(map(importlib.util.find_spec, _NEEDED.split())):
    print(sys.executable)
