"""The batched pseudo-inverse and its certificate.

`system.py` has the interface, `xla/` and `native/` implement it, and `dispatch.py` chooses.
"""
