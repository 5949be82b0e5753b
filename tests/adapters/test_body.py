"""What is taken from a JSON body, and what never is."""

import json
import random

import pytest
from pydantic_core import from_json

from sojourn.adapters.body import BodyReader
from sojourn.config import load_config
from sojourn.errors import ConfigError
from sojourn.runtime.job import checked_features

SECRET = "my diagnosis"
HASH = "ab12" * 16


def reader(**body):
    return BodyReader(load_config(slots=1, body=body).body)


def facts(document, **body):
    return reader(**body).features(json.dumps(document).encode())


@pytest.mark.parametrize(
    ("head", "wanted"),
    [
        (("POST", 90, "application/json"), True),
        (("POST", 65_536, b"Application/JSON; charset=utf-8", b"identity"), True),
        (("PUT", 90, "application/graphql+json"), True),
        (("POST", 65_537, "application/json"), False),
        (("POST", None, "application/json"), False),
        (("POST", 0, "application/json"), False),
        (("GET", 90, "application/json"), False),
        (("POST", 90, None), False),
        (("POST", 90, "application/jsonl"), False),
        (("POST", 90, "multipart/form-data; x=application/json"), False),
        (("POST", 90, "application/json", "gzip"), False),
    ],
)
def test_only_small_plain_json_is_wanted(head, wanted):
    assert reader().wants(*head) is wanted
    assert not reader(learn=False).wants(*head)


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        (
            {"model": "org/big-3.1:8b", "prompt": SECRET, "max_tokens": 64, "n": 2, "user": "ann"},
            {"model": "org/big-3.1:8b", "max_tokens": 64, "n": 2, "prompt_length": 12},
        ),
        (
            {
                "max_tokens": None,
                "max_completion_tokens": 9,
                "messages": [
                    {"role": "system", "content": "abc"},
                    {"content": [{"text": SECRET}, {"image_url": {"url": "x" * 999}}]},
                    {"role": "assistant", "content": None},
                ],
            },
            {"max_tokens": 9, "prompt_length": 15},
        ),
        ({"prompt": [[5, 6, 7], [8]]}, {"prompt_length": 4}),
        ({"model": "m", "options": {"num_predict": 30}}, {"model": "m", "max_tokens": 30}),
        ({"model": "m", "options": {"num_predict": -1}}, {"model": "m"}),
        ({"parameters": {"max_new_tokens": 20}}, {"max_tokens": 20}),
        ({"operationName": "Cart", "query": "query Other { a }"}, {"operation": "Cart"}),
        ({"extensions": {"persistedQuery": {"sha256Hash": HASH}}}, {"operation": HASH}),
        ({"operationName": None, "query": "\n query Cart($n: ID) { a }"}, {"operation": "Cart"}),
        ({"query": '{ mine: orders(note: "private") { id } }'}, {"operation": "orders"}),
        ({"query": "mutation ($n: Int) { pay }"}, {"operation": "pay"}),
        ({"jsonrpc": "2.0", "method": "eth_call", "params": [SECRET]}, {"method": "eth_call"}),
        ([{"jsonrpc": "2.0", "method": "sum"}] * 3, {"method": "sum", "batch": 3}),
        ({"query": "# mine\nquery Cart @live { a }"}, {"operation": "Cart"}),
        ({"query": "fragment F on A { a { b } } query Cart { ...F }"}, {"operation": "Cart"}),
        ({"query": "fragment F on A { a } fragment G on A { b } { cart }"}, {"operation": "cart"}),
        ({"query": "mutation BRCA1 (my diagnosis) {sic}"}, None),
        ({"query": "subscription ann@example.com"}, None),
        (
            {"model": "m", "query": "{diagnosis}", "texts": ["ab"]},
            {"model": "m", "prompt_length": 2},
        ),
        ({"text": SECRET, "input_ids": [1, 2]}, {"prompt_length": 14}),
        ({"systemInstruction": {"parts": [{"text": SECRET}]}}, {"prompt_length": 12}),
        ({"input": [{"output": SECRET}], "text": {"format": "json"}}, {"prompt_length": 12}),
        ({"messages": [{"tool_calls": [{"function": {"arguments": "{}"}}]}]}, {"prompt_length": 2}),
        ({"method": "visa"}, None),
        ({"query": "query about my diagnosis"}, None),
        ({"model": SECRET, "operationName": "x" * 129, "n": True, "max_tokens": "9"}, None),
        ({"model": "m\n", "max_tokens": 10**400, "n": float("nan"), "options": 3}, None),
        ([], None),
        ("model", None),
    ],
)
def test_the_usual_fields(document, expected):
    assert facts(document) == expected


@pytest.mark.parametrize(("item", "length"), [(31_999, 1), ({"content": "a, b"}, 4), ([[[7]]], 1)])
def test_a_body_of_very_many_values_is_judged_by_its_ends(monkeypatch, item, length):
    parsed = []

    def counting(data, **options):
        parsed.append(len(data))
        return from_json(data, **options)

    monkeypatch.setattr("sojourn.adapters.body.from_json", counting)
    last = {"stop": ["a", "b"], "max_tokens": 9, "options": {"a": 1, "n": 5}}
    found = facts({"model": "m", "prompt": [item] * 30_000, **last}, max_bytes=16 << 20)
    estimate = pytest.approx(30_000 * length, rel=0.01)
    assert found == {"model": "m", "max_tokens": 9, "prompt_length": estimate}
    assert sum(parsed) < 200_000


def test_a_long_text_full_of_commas_keeps_its_length():
    found = facts({"prompt": "a, " * 90_000, "model": "m"}, max_bytes=1 << 20)
    assert found == {"model": "m", "prompt_length": pytest.approx(270_000, rel=0.01)}


def test_a_users_own_fields():
    document = {"params": {"name": "ocr", "pages": [1, 2]}, "note": SECRET, "hd": True, "dpi": 1.5}
    fields = ["params.name", "params.pages", "note", "hd", "dpi", "dpi.x", "absent"]
    expected = {"params.name": "ocr", "params.pages": 2, "note": 12, "hd": "true", "dpi": 1.5}
    assert facts(document, fields=fields) == expected


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b'{"model": "m"',
        b'{"model": "\xff"}',
        b'{"model": "m", "n": ' + b"9" * 60_000 + b"}",
        b'{"model": "m", "prompt": ' + b"[" * 30_000 + b"]" * 30_000 + b"}",
        b'{"model": "m", "prompt": "' + b"x" * 70_000 + b'"}',
    ],
    ids=["empty", "cut", "not UTF-8", "long number", "deep", "large"],
)
def test_a_bad_body_tells_nothing(body):
    assert reader().features(body) is None


KEYS = ("model", "query", "n", "prompt", "content", "options", "num_predict", "method", "own")
LEAVES = (None, True, -1, 0, 7, 0.5, 10**30, float("inf"), "", "name", "{a}", "\ud800", SECRET)


def any_json(chance, depth):
    if not depth or chance.random() < 0.5:
        return chance.choice(LEAVES)
    items = {key: any_json(chance, depth - 1) for key in chance.sample(KEYS, chance.randrange(5))}
    return items if chance.random() < 0.7 else list(items.values())


def test_any_json_gives_valid_features_and_no_free_text():
    chance, read = random.Random(0), reader(fields=["own"]).features
    found = [read(json.dumps(any_json(chance, 3)).encode()) for _ in range(2000)]
    assert sum(map(bool, found)) > 100
    for features in filter(None, found):
        assert checked_features(features) == features
        assert SECRET not in str(features)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [(["a..b"], "path"), ([""], "path"), (["route"], "kept"), (list("abcdefghi"), "at most 8")],
)
def test_a_field_that_cannot_be_used_is_refused(fields, cause):
    with pytest.raises(ConfigError, match=cause):
        reader(fields=fields)
