"""The pseudo-inverse in plain JAX, for every device. Arrays have their batch last, as "lanes"."""
