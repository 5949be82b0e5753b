"""The settings for sharing slots through Redis."""

import re
from typing import Annotated, Any
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import Field, field_serializer, field_validator, model_validator

from sojourn.config.fields import Count, Mistake, PositiveSeconds, Section
from sojourn.runtime.queues import DISCIPLINES

__all__ = ["RedisConfig", "check_shareable"]

SHAREABLE = ("auto", *(name for name, queue in DISCIPLINES.items() if queue.shareable))

# The client would let any other option override the timeouts that leases rely on.
_OPTIONS = re.compile(r"db|username|password|ssl_\w+")
# No message quotes the URL: in a malformed one, any part may be a piece of the password.
_FORM = (
    "should be a URL such as redis://host:6379/0, rediss://user:password@host or unix:///path, "
    "with any / ? # @ [ ] in the password percent-encoded"
)


class RedisConfig(Section):
    url: Annotated[str, Field(repr=False)]
    name: str = "default"
    """Processes with the same name share a pool."""
    lease: Annotated[PositiveSeconds, Field(ge=0.5, le=600)] = 3.0
    share: Count | None = None
    """Slots to use while Redis is lost, in place of an equal part of the pool."""

    @model_validator(mode="before")
    @classmethod
    def _bare_url(cls, data: Any) -> Any:
        if isinstance(data, dict) and any("://" in str(key) for key in data):
            raise ValueError("the URL should follow 'redis:' or 'url:', with a space between")
        return data if isinstance(data, dict | cls) else {"url": cls._usable(data)}

    @field_validator("url", mode="before")
    @classmethod
    def _usable(cls, url: Any) -> str:
        if not isinstance(url, str) or not _well_formed(url := url.strip()):
            raise ValueError(_FORM)
        if not all(_OPTIONS.fullmatch(key) for key, _ in parse_qsl(urlsplit(url).query)):
            raise ValueError("its only options are db, username, password and those named ssl_*")
        return url

    @field_validator("name")
    @classmethod
    def _fits_in_a_key(cls, name: str) -> str:
        if not re.fullmatch(r"[^{}\s]{1,256}", name) or not name.isprintable():
            raise ValueError("should be 1 to 256 characters, with no spaces or braces")
        return name

    @field_serializer("url", when_used="json")
    def _shown(self, _: str) -> str:
        return self.address

    @property
    def address(self) -> str:
        """The URL without its credentials and options, fit to be shown."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    def redact(self, text: str) -> str:
        """Hide the passwords in a message, as a server may repeat a command that it refuses."""
        parts = urlsplit(self.url)
        secrets = [value for key, value in parse_qsl(parts.query) if key.endswith("password")]
        secrets += [parts.password or "", unquote(parts.password or "")]
        for secret in filter(None, secrets):
            text = text.replace(secret, "***")
        return text


def _well_formed(url: str) -> bool:
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        return False
    if "#" in url or "@" in parts.query or not url.isprintable():
        return False
    if url.startswith("unix://"):
        return not parts.hostname and port is None and bool(re.fullmatch("/[^@]+", parts.path))
    is_tcp = url.startswith(("redis://", "rediss://"))
    return is_tcp and bool(parts.hostname) and bool(re.fullmatch(r"(/\d*)?", parts.path))


def check_shareable(policy: str) -> None:
    """Raise Mistake for a setting that cannot work across processes."""
    if policy not in SHAREABLE:
        choices = ", ".join(SHAREABLE)
        raise Mistake(
            ("policy",), f"{policy} cannot be shared through redis; choose from {choices}"
        )
