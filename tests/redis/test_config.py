import subprocess
import sys

import pytest
from click.testing import CliRunner

from sojourn import Dispatcher
from sojourn.cli import main
from sojourn.config import load_config
from sojourn.errors import ConfigError


def test_a_bare_url_is_short_for_the_section():
    url = "rediss://user:pw@[::1]:6380/2?ssl_ca_certs=/ca.pem"
    bare = load_config(slots=2, redis=url)
    assert bare == load_config(slots=2, redis={"url": url})
    assert bare.redis.url == url
    assert load_config(**bare.model_dump()).redis == bare.redis


@pytest.mark.parametrize(
    ("setting", "shown"),
    [
        ("redis://user:hunter2@127.0.0.1:1/0", "redis://127.0.0.1:1/0"),
        ("{url: 'redis://127.0.0.1?password=hunter2'}", "redis://127.0.0.1"),
        ("unix://:hunter2@/nowhere/redis.sock", "unix:///nowhere/redis.sock"),
        ("redis://:hunter2/x@127.0.0.1", "percent-encoded"),
        ("redis://user:1/hunter2@127.0.0.1", "percent-encoded"),
        ("redis://user:1?hunter2@127.0.0.1", "percent-encoded"),
        ("redis://user:1#hunter2@127.0.0.1", "percent-encoded"),
        ("redis://:[hunter2@127.0.0.1", "percent-encoded"),
        ("redis://:hunter2", "should be a URL"),
        ("http://:hunter2@127.0.0.1", "should be a URL"),
        ("['redis://:hunter2@127.0.0.1']", "should be a URL"),
        ("{url: ['redis://:hunter2@127.0.0.1']}", "should be a URL"),
        ("{url:redis://:hunter2@127.0.0.1}", "with a space between"),
        ("{url: 'redis://127.0.0.1', password: hunter2}", "unknown key"),
        ("redis://:hunter2@127.0.0.1?socket_timeout=99", "only options"),
        ("{url: 'redis://:hunter2@127.0.0.1', name: 'a}b'}", "redis.name"),
        ("{url: 'redis://:hunter2@127.0.0.1', lease: 1ms}", "redis.lease"),
    ],
)
def test_check_explains_and_never_shows_the_password(tmp_path, setting, shown):
    file = tmp_path / "sojourn.yaml"
    file.write_text(f"slots: 2\nredis: {setting}\n")
    result = CliRunner().invoke(main, ["check", str(file)])
    assert shown in result.output
    assert "hunter2" not in result.output
    assert (result.exit_code == 0) == ("://" in shown)


def test_a_password_is_in_no_repr_and_no_echoed_command():
    config = load_config(slots=2, redis="redis://:hunter%2F2@127.0.0.1")
    assert "hunter" not in repr(config)
    assert config.redis.redact("unknown command AUTH hunter/2") == "unknown command AUTH ***"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slots": 2, "policy": "srpt"}, "policy: srpt cannot be shared .* auto, .*ltfs"),
        ({"slots": 2, "redis": "unix:///nowhere?ssl_typo=1"}, "redis.url: .*ssl_typo"),
    ],
)
def test_what_cannot_be_shared_is_refused(options, message):
    with pytest.raises(ConfigError, match=message):
        Dispatcher(**{"redis": "unix:///nowhere", **options})


def test_the_redis_package_is_needed_only_with_redis():
    code = (
        "import sys; sys.modules['redis'] = None\n"
        "from sojourn import Dispatcher\n"
        "Dispatcher(2)\n"
        "print('fine', flush=True)\n"
        "Dispatcher(2, redis='unix:///nowhere')"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "fine\n"
    assert "ConfigError: redis: needs the redis package; run: pip install" in result.stderr
