import random
import string

import pytest

from sojourn.text.routes import shown_flow, shown_route


@pytest.mark.parametrize(
    "key",
    [
        "GET /",
        "POST /v1/chat/completions",
        "GET /api/v2/users/{user_id}/order-history",
        "GET /users/<int:id>/avatar.png",
        "GET /static/*.css",
        "/helloworld.Greeter/SayHello",
        "shop.tasks.send_email",
        "GET /.well-known/openid-configuration",
    ],
)
def test_a_template_is_shown_as_it_is(key):
    assert shown_route(key) == key


@pytest.mark.parametrize(
    ("key", "shown"),
    [
        ("GET /users/17?token=abc", "GET /users/*"),
        ("GET /a;jsessionid=abc/b#c", "GET /a/b"),
        ("GET /users/ann@example.com/orders", "GET /users/*/orders"),
        ("GET /reset/correct-horse", "GET /reset/*"),
        ("GET /files/deadbeefcafe.pdf", "GET /files/*.pdf"),
        ("GET /x/sk-live-abc", "GET /x/*"),
        ("GET https://ann:pw@api.example.com/v1/9", "GET https://api.example.com/v1/*"),
        ("GET /a\n\x1bb", "GET /*"),
    ],
)
def test_ids_and_secrets_are_masked(key, shown):
    assert shown_route(key) == shown


@pytest.mark.parametrize("alphabet", [string.ascii_letters, string.hexdigits[:16], "-_aB3xYz9Q"])
def test_random_tokens_are_masked(alphabet):
    rng = random.Random(1)
    tokens = ["".join(rng.choices(alphabet, k=20)) for _ in range(300)]
    assert {shown_route(f"GET /d/{token}") for token in tokens} == {"GET /d/*"}


def test_a_name_is_bounded():
    assert len(shown_route("GET " + "/word" * 1000)) == 120


@pytest.mark.parametrize(
    "flow", ["acme", "tenant-1042", "77", "192.0.2.7", "2001:db8::1", "NorthwindTraders"]
)
def test_a_tenant_can_be_recognised(flow):
    assert shown_flow(flow) == flow
    assert flow not in shown_flow(flow, secret=True).replace("sha256:", "", 1).split(":")


@pytest.mark.parametrize(
    "flow",
    ["Bearer abc", "sk-abc", "eyJhbGc.x.y", "Zq81Lm0Xv7Tt", "0a1b2c3d-1111-4222-8333-abcdefabcdef"],
)
def test_a_credential_becomes_a_digest_that_stays_as_it_is(flow):
    digest = shown_flow(flow)
    assert digest.startswith("sha256:") and shown_flow(digest) == digest != shown_flow(flow + "x")
