"""The noise in the function's values, for the step search and the tracker alike."""
