"""A self-tuning request scheduler for Python services."""

from sojourn.dispatcher import Dispatcher
from sojourn.errors import ConfigError, Overloaded

__all__ = ["ConfigError", "Dispatcher", "Overloaded"]
