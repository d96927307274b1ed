"""The catalogue: its columns, the measurement of each run, and the gathered tables."""
