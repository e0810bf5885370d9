"""Batched pseudo-inverses. Every array here has its batch on the last axis, "lanes"."""
