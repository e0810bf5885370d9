"""Layer 2: derivatives of functions, with JAX's conventions."""
