"""The pseudo-inverse in C++: its algorithms in src/, and their launching in cpu/ and cuda/."""
