"""A self-tuning request scheduler for Python services."""
