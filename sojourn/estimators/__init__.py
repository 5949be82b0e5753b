"""What sojourn learns from traffic: sizes, rates, moments and the recent window."""
