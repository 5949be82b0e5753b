"""A self-tuning request scheduler for Python services."""

from sojourn.blocking import BlockingDispatcher
from sojourn.dispatcher import Dispatcher
from sojourn.errors import ConfigError, Overloaded

__all__ = ["BlockingDispatcher", "ConfigError", "Dispatcher", "Overloaded"]
