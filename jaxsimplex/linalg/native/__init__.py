"""The pseudo-inverse in C++ for CPUs: its source in src/, its loader, and its calls from JAX."""
