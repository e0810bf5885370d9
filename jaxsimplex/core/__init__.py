"""What every layer uses: formats and rounding, argument checks, statuses and batching."""
