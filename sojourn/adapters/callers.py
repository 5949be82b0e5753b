"""What a request's headers tell of its caller: which tenant it is, and how long it has waited."""

import contextlib
import os
import re
import secrets
import tempfile
import time
from collections.abc import Callable, Container, Mapping
from hashlib import blake2b, sha256
from pathlib import Path
from typing import Any

from sojourn.config import Config
from sojourn.runtime.job import Job

Value = str | bytes

CREDENTIALS = ("authorization", "x-api-key", "api-key", "apikey", "x-goog-api-key", "x-auth-token")
STARTS = ("x-request-start", "x-queue-start")
SECRET_VALUE = re.compile(r"(?i:bearer|basic|token|digest)[ +]|eyJ[\w-]+\.|[sr]k[-_]\w")
FLOW_LENGTH = 128

# A signature is new in each request, so it is the signer that counts: AWS's, Digest's, OAuth 1's.
_SIGNER = re.compile(rb'(?:credential|username|consumer_key|keyid)="?([^"/,]+)', re.IGNORECASE)
_WITH_PORT = re.compile(r"(?:\[(.*)\]|([^:]*)):\d+")
# Seconds, milli-, micro- or nanoseconds: until the year 2286, the first ten digits are the seconds.
_START = re.compile(r"\s*(?:t=)?(\d{10})((?:\d{3}){0,3})(?:\.(\d{1,9}))?(?:\s|$)", re.ASCII)
_LONGEST_HEAD_START = 300.0  # front servers give up sooner, so more is a clock that is wrong
_SALT = secrets.token_bytes(16)


class Callers:
    """Reads one kind of server's headers. `spell` gives the key that a header has among them."""

    def __init__(self, spell: Callable[[str], Value]) -> None:
        self.identify = self.trusting = False
        self.salt = _SALT
        self.pool_salt: Callable[[], bytes] | None = None
        """Outranks `salt`, once it gives one."""
        self._credentials = [spell(name) for name in CREDENTIALS]
        self._starts = [spell(name) for name in STARTS]
        self._cookie, self._forwarded = spell("cookie"), spell("x-forwarded-for")

    def describe(self, job: Job, headers: Mapping[Any, Value], peer: str | None) -> None:
        if self.identify:
            job.flow = self.tenant(headers, peer)
        if self.trusting:
            job.head_start = self.head_start(headers)

    def tenant(self, headers: Mapping[Any, Value], peer: str | None) -> str | None:
        for name in self._credentials:
            if name in headers and (credential := _bytes(headers[name])):
                signer = _SIGNER.search(credential) if b"," in credential else None
                who = signer[1] if signer else credential.rpartition(b" ")[2]
                salt = (self.pool_salt and self.pool_salt()) or self.salt
                return "key:" + blake2b(salt + who, digest_size=6).hexdigest()
        return self.address(headers, peer)

    def address(self, headers: Mapping[Any, Value], peer: str | None) -> str | None:
        if self.trusting and (last := _last(headers.get(self._forwarded, "")).strip()):
            ported = _WITH_PORT.fullmatch(last := last[:FLOW_LENGTH])
            return ported[1] or ported[2] if ported else last
        return peer or None

    def head_start(self, headers: Mapping[Any, Value]) -> float:
        for name in self._starts:
            if name in headers and (found := _START.match(_last(headers[name]))):
                waited = time.time() - float(f"{found[1]}.{found[2]}{found[3] or 0}")
                if 0 < waited <= _LONGEST_HEAD_START:
                    return waited
        return 0.0

    def is_credential(self, flow: Value, headers: Mapping[Any, Value]) -> bool:
        """Whether a user's function has given one of the request's as its flow."""
        sent = [_bytes(headers[n]) for n in (*self._credentials, self._cookie) if n in headers]
        return any(_bytes(flow) in (each, each.rpartition(b" ")[2]) for each in sent)


def identifies(config: Config) -> bool:
    """Whether tenants are told apart with no `flow` set. Other policies would change by it."""
    return config.policy == "auto" and config.flows.identify


def flow_name(flow: Value, secret: bool, weighted: Container[str]) -> str:
    """A flow that the operator's setting gave, fit to be shown."""
    name = flow if isinstance(flow, str) else flow.decode(errors="backslashreplace")
    return _digest(flow) if secret or (SECRET_VALUE.match(name) and name not in weighted) else name


def weighing_digests(config: Config) -> Config:
    """With each weight under its name's digest too, in case that name is a credential."""
    weights = config.flows.weights
    both = {_digest(name): weight for name, weight in weights.items()} | weights
    flows = config.flows.model_copy(update={"weights": both})
    return config.model_copy(update={"flows": flows}) if weights else config


def shared_salt(directory: str | os.PathLike[str]) -> bytes:
    """The first process to come leaves its own there, for the same user's others alone."""
    path = Path(directory, "salt-v1")
    with contextlib.suppress(OSError), tempfile.NamedTemporaryFile(dir=directory) as draft:
        draft.write(_SALT)
        draft.flush()
        os.link(draft.name, path)
    with contextlib.suppress(OSError):
        if len(salt := path.read_bytes()) == len(_SALT):
            return salt
    return _SALT


def _digest(credential: Value) -> str:
    """With no salt, so that it is the same in every process and every run."""
    return f"sha256:{sha256(_bytes(credential)).hexdigest()[:16]}"


def _bytes(value: Value) -> bytes:
    return value.encode("latin-1", "backslashreplace") if isinstance(value, str) else value


def _last(value: Value) -> str:
    """What the nearest server added to a list. The rest is the client's own word."""
    return (value if isinstance(value, str) else value.decode("latin-1")).rpartition(",")[2]
