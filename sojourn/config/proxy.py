"""The settings of the sidecar."""

from sojourn.config.fields import Section


class ProxyConfig(Section):
    upstream: str | None = None
    listen: str = "127.0.0.1:8080"
    admin: str = "127.0.0.1:9090"
