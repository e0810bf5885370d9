"""`make gpu`: the checks and timings for the owner of a GPU."""
