"""What a sweep leaves: its files, its table and its picture."""
