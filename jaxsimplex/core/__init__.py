"""What every layer stands on: formats and rounding, argument checks, statuses and batching."""
