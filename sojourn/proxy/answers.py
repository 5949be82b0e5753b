"""The responses that the proxy makes itself."""

from sojourn.adapters.http import retry_after
from sojourn.runtime.job import Outcome
from sojourn.text.http import render

__all__ = ["ERRORS", "Fault", "render"]

ERRORS = {
    "bad_request": (400, "The request is malformed"),
    "header_timeout": (408, "The request's headers took too long"),
    "client_timeout": (408, "The client was too slow"),
    "target_too_long": (414, "The request's target is too long"),
    "headers_too_large": (431, "The request's headers are too large"),
    "unsupported": (501, "The proxy does not support this request"),
    "version": (505, "Only HTTP/1.0 and HTTP/1.1 are supported"),
    "connections": (503, "The proxy has too many connections"),
    "queued_bytes": (503, "Too many bytes are waiting in the queue"),
    "shutdown": (503, "The proxy is shutting down"),
    "upstream_unreachable": (502, "The upstream cannot be reached"),
    "upstream_closed": (502, "The upstream closed the connection"),
    "upstream_invalid": (502, "The upstream's response is malformed"),
    "connect_timeout": (504, "The upstream did not accept a connection in time"),
    "upstream_timeout": (504, "The upstream did not answer in time"),
}
_REFUSALS: dict[str, Outcome] = {"queued_bytes": "queue_full", "client_timeout": "timeout"}


class Fault(Exception):
    """Why a request cannot go on. `reason` is a key of `ERRORS`; `detail` quotes no input."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    @property
    def refusal(self) -> Outcome:
        """The outcome of a request that it takes out of the queue."""
        return _REFUSALS.get(self.reason, "closed")

    def page(self) -> tuple[int, list[tuple[str, str]], bytes]:
        status, text = ERRORS[self.reason]
        detail = f": {self.detail}" if self.detail else ""
        headers = [("content-type", "text/plain; charset=utf-8")]
        if status == 503:
            headers.append(retry_after(1))
        return status, headers, f"{text} ({self.reason}){detail}.\n".encode()
