"""Turns recent traffic into plans."""
