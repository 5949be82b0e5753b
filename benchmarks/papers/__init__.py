"""The experiments of the five papers. Run `python -m benchmarks.papers`."""
