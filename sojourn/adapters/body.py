"""What a small JSON body says of a request's cost, for APIs that have one path. It does no I/O.

Only short names and numbers come out. Of prompts and other free text, only the length does.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from pydantic_core import from_json

from sojourn.config.body import BodyConfig
from sojourn.runtime.job import LONGEST_NAME, Features

_METHODS = frozenset({"POST", "PUT", "PATCH", "QUERY"})
_JSON = re.compile(r"\s*application/(?:[\w.-]+\+)?json(?:-rpc)?\s*(?:;|$)", re.IGNORECASE)
_NAME = re.compile(rf"[\w$.:/@+-]{{1,{LONGEST_NAME}}}", re.ASCII)
_LARGEST_AMOUNT = 1e15
# The name that a GraphQL document gives its operation, or else the first field that it selects.
# A search's words come under "query" too, so it takes more than a keyword and a word.
_KIND = "(?:query|mutation|subscription)"
_OPERATION = re.compile(
    r"\s*(?:fragment\s+\w+\s+on\s.*?\}\s*)?"
    rf"(?:{_KIND}\s+(\w+)\s*(?:\(\s*\$\w+\s*:|[{{@])"
    rf"|(?:{_KIND}\s*(?:\(\s*\$[^)]*+\)\s*)?)?\{{\s*(?:\w+\s*:\s*)?(\w+)\s*[\w({{}}])",
    re.ASCII | re.DOTALL,
)
_COMMENT = re.compile(r"#[^\r\n]*")
_OPERATION_SPAN = 4096
# Parsing holds up the event loop for each value. Of a long body that may have more than these, only
# this many bytes at each end are read.
_MOST_VALUES = 20_000
_START, _END = 65_536, 2048
_NEXT_FIELD = re.compile(rb',\s*(?=")')

_Path = tuple[str, ...]


def _paths(*fields: str) -> tuple[_Path, ...]:
    return tuple(tuple(field.split(".")) for field in fields)


_OPERATIONS = _paths("operationName", "extensions.persistedQuery.sha256Hash", "documentId")
_TOKEN_LIMITS = _paths(
    "max_completion_tokens",  # OpenAI's chat API
    "max_tokens",  # its completions API, Anthropic, vLLM
    "max_output_tokens",  # its responses API
    "max_new_tokens",
    "n_predict",  # llama.cpp
    "options.num_predict",  # Ollama
    "parameters.max_new_tokens",  # Text Generation Inference
    "sampling_params.max_new_tokens",  # SGLang
    "generationConfig.maxOutputTokens",  # Gemini
    "generation_config.max_output_tokens",
    "inferenceConfig.maxTokens",  # Bedrock
)
_PROMPTS = (
    *("prompt", "suffix", "messages", "input", "instructions", "system"),  # OpenAI, Anthropic
    *("contents", "systemInstruction", "system_instruction"),  # Gemini
    *("inputs", "text", "input_ids"),  # Text Generation Inference, SGLang
    *("documents", "texts"),  # those that rerank and embed
)
_PROMPT_PARTS = (
    *("content", "parts", "text", "thinking"),
    *("tool_calls", "function", "arguments", "output", "toolResult"),
)


class BodyReader:
    """Ask `wants` when a request's head arrives. If so, give `features` the whole body."""

    def __init__(self, config: BodyConfig) -> None:
        self._max_bytes = config.max_bytes if config.learn else 0
        self._own_fields = dict(zip(config.fields, _paths(*config.fields), strict=True))

    def wants(
        self,
        method: str,
        length: float | None,
        content_type: str | bytes | None,
        content_encoding: str | bytes | None = None,
    ) -> bool:
        """Whether the body is small, plain JSON. `length` is None for one that is streamed."""
        if not length or length > self._max_bytes or method not in _METHODS:
            return False
        plain = _text(content_encoding).strip().lower() in ("", "identity")
        return plain and _JSON.match(_text(content_type)) is not None

    def features(self, body: bytes | bytearray) -> Features | None:
        """What `body` tells, or None if it tells nothing. It never raises."""
        if len(body) > self._max_bytes:
            return None
        try:
            document, share = _parsed(body)
        except ValueError:
            return None
        # GraphQL and JSON-RPC send a batch as a list. Its first call speaks for it.
        calls = document if isinstance(document, list) else [document]
        if not calls or not isinstance(call := calls[0], dict):
            return None
        facts = _usual_facts(call, share)
        for field, path in self._own_fields.items():
            facts[field] = _own_fact(_find(call, path))
        found = {name: value for name, value in facts.items() if value is not None}
        if found and len(calls) > 1:
            found["batch"] = round(len(calls) / share)
        return found or None


def _text(header: str | bytes | None) -> str:
    return header.decode("latin-1") if isinstance(header, bytes) else header or ""


def _parsed(body: bytes | bytearray) -> tuple[Any, float]:
    """The document, and the share of it that was read. Raises ValueError."""
    if len(body) <= _START or all(body.count(mark) <= _MOST_VALUES for mark in b",[{"):
        return from_json(body), 1.0  # refuses nesting past 200 levels
    document, end = from_json(body[:_START], allow_partial="trailing-strings"), body[-_END:]
    for comma in _NEXT_FIELD.finditer(end) if isinstance(document, dict) else ():
        with suppress(ValueError):  # the comma is not at the top level
            document = from_json(b"{" + end[comma.end() :]) | document
            break
    return document, _START / len(body)


def _usual_facts(call: dict[str, Any], share: float) -> dict[str, str | float | None]:
    prompt_length = _length([call[field] for field in _PROMPTS if field in call])
    return {
        "model": _name(call.get("model")),
        "operation": _name(_first(call, _OPERATIONS)) or _operation_in(call),
        "method": _name(call.get("method")) if "jsonrpc" in call or "params" in call else None,
        "max_tokens": _amount(_first(call, _TOKEN_LIMITS)),
        "n": _amount(call.get("n")),
        "prompt_length": round(prompt_length / share) or None,
    }


def _own_fact(value: Any) -> str | float | None:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str | list | dict):
        return _name(value) or len(value)
    return _amount(value)


def _find(value: Any, path: _Path) -> Any:
    for step in path:
        if not isinstance(value, dict):
            return None
        value = value.get(step)
    return value


def _first(call: dict[str, Any], paths: Iterable[_Path]) -> Any:
    for path in paths:
        if path[0] in call and (value := _find(call, path)) not in (None, ""):
            return value
    return None


def _name(value: Any) -> str | None:
    return value if isinstance(value, str) and _NAME.fullmatch(value) else None


def _amount(value: Any) -> float | None:
    """Servers take a negative limit for none."""
    return value if type(value) in (int, float) and 0 <= value <= _LARGEST_AMOUNT else None


def _operation_in(call: dict[str, Any]) -> str | None:
    query = call.get("query")
    if not isinstance(query, str) or "model" in call or "}" not in query:
        return None
    match = _OPERATION.match(_COMMENT.sub("", query[:_OPERATION_SPAN]))
    return _name(match[1] or match[2]) if match else None


def _length(parts: list[Any]) -> int:
    """The characters of text among `parts`, and one for each token given by number."""
    length = 0
    for part in parts:  # which grows as it is walked, so depth takes no stack
        if isinstance(part, str):
            length += len(part)
        elif isinstance(part, list):
            parts += part
        elif isinstance(part, dict):
            parts += [part[field] for field in _PROMPT_PARTS if field in part]
        elif part is not None:
            length += 1
    return length
