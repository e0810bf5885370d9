"""The step search: `machine.py` has its four functions, and `drivers.py` its loops."""
