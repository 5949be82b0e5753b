"""Compiled replay and generated workloads."""
