"""The user's function and variables: pytrees as vectors, black boxes, and their evaluation."""
