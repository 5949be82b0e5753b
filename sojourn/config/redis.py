"""The settings for sharing slots through Redis."""

from sojourn.config.fields import Section


class RedisConfig(Section):
    url: str
