"""What a sweep is run on: built-in and users' functions, emulated formats, and constants."""
