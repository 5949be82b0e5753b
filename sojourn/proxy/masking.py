"""Keeps credentials out of what the proxy stores and shares. No I/O."""

import re
from collections.abc import Container
from urllib.parse import unquote

from sojourn.adapters.callers import CREDENTIALS, SECRET_VALUE, flow_name
from sojourn.config.proxy import ProxyConfig

__all__ = ["Mask"]

# Short words count only as whole words, so that "keyword" and "author" are left alone.
_SECRET_NAME = re.compile(
    r"(?:^|[^a-z])(?:key|keys|auth|sig|code|pass|pw|pwd|otp|sid|pat|sas|hmac|ticket)(?:$|[^a-z])"
    r"|(?:api|app|access|auth|private|secret)key|token(?!s)|secret|passw|passphrase|signature"
    r"|credential|authorization|authentication|assertion|session|sessid|cookie|bearer|jwt"
)
_CAPITAL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_IN_PATH = re.compile(r"(?<=;)([^=;/]*+)(=?)([^;]*)")
_IN_QUERY = re.compile(r"(?<=[?&;])([^=?&;]*+)(=?)([^&]*?)(?=&|;[\w-]+=|$)", re.DOTALL)
_NESTED_NAME = re.compile(r"[?&]([^=?&]*+)=")


class Mask:
    def __init__(self, config: ProxyConfig) -> None:
        self._on = config.mask_secrets
        self._own_names = frozenset(name.lower() for name in config.secret_names)
        named = config.flow or ""
        certain = named in (*CREDENTIALS, "cookie", "proxy-authorization", *self._own_names)
        self._secret_flow = certain or (self._on and self._is_secret(named))

    def flow(self, value: bytes, weighted: Container[str]) -> str:
        """Flows are shown on the status page too, so a credential never stays as it is."""
        return flow_name(value, self._secret_flow, weighted)

    def key(self, key: str) -> str:
        """`key` with *** for the value of each parameter that looks like a credential."""
        if not self._on or not ("?" in key or ";" in key):
            return key
        path, mark, query = key.partition("?")
        path = _IN_PATH.sub(self._parameter, path)
        return path + _IN_QUERY.sub(self._parameter, mark + query)

    def _parameter(self, match: re.Match[str]) -> str:
        name, value = unquote(match[1]), unquote(match[3])
        if not match[2]:
            return "***" if SECRET_VALUE.match(name) else match[0]
        names = (name, *_NESTED_NAME.findall(value))  # a value may be a URL with its own
        secret = any(map(self._is_secret, names)) or SECRET_VALUE.match(value)
        return f"{match[1]}=***" if secret else match[0]

    def _is_secret(self, name: str) -> bool:
        words = _CAPITAL.sub("_", name).lower()
        return name.lower() in self._own_names or _SECRET_NAME.search(words) is not None
