import pytest
from click.testing import CliRunner

from sojourn import ConfigError, Dispatcher
from sojourn.cli import main
from sojourn.config import load_config
from tests.virtual import dispatcher, now, run, together, work

GOOD = "slots: 4\ntimeout: 250ms\nclasses:\n  café:\n    match: /api/*\n    slope: 2.5\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "sojourn.yaml").write_bytes(text.encode(encoding))
        return tmp_path / "sojourn.yaml"

    return save


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("slots: 4\nmax_qeue: 9", ["line 2", "max_qeue", "did you mean 'max_queue'"]),
        ("slots: 4\npolicy: srtp", ["line 2", "policy", "did you mean 'srpt'"]),
        ("slots: 0", ["line 1", "slots", "greater than or equal to 1"]),
        ("slots: yes", ["line 1", "should be a number"]),
        ("slots: 4\nmax_sd: 1", ["line 2", "belongs under 'target'"]),
        ("slots: 4\nwithin: 1", ["line 2", "belongs under 'classes' or 'target'"]),
        ("slots: 4\nslots: 5", ["line 2", "already set on line 1"]),
        ("slots: 4\nclasses:\n\ta:", ["line 3", "spaces, not tabs"]),
        ("slots: 4\ntimeout: 1,5", ["line 2", "decimals with a point"]),
        ("slots: 4\ntimeout: .nan", ["line 2", "timeout"]),
        ("slots: 4\nclasses:\n  a:\n    match: *.png", ["line 4", "in quotes"]),
        ("slots: 4\nthresholds: [2, 1]", ["line 2", "ascending"]),
        ("slots: 4\nslopes: [2, 1]", ["line 2", "need 1 thresholds"]),
        ("slots: 4\npolicy: smart", ["line 2", "needs a rank"]),
        ("slots: 4\nclasses: {web: }\ntarget:\n  waits: {wbe: 1}", ["line 4", "mean 'web'"]),
        ("slots: 4\ntarget:\n  max_sd: 1\n  weight: 2", ["line 4", "cannot be combined"]),
        ("slots: 4\npolicy: srpt\nredis: redis://host", ["line 2", "policy"]),
        ("slots: 4\nclasses:\n  redis: redis://:secret@host", ["line 3", "redis://***@host"]),
        ("slots: 4\nclasses:\n  404:", ["line 3", "put it in quotes"]),
        ("slots: 4\nproxy:\n  prefix: /v1", ["line 3", "belongs under 'upstream'"]),
        ("slots: 4\nproxy:\n  access_log: -", ["line 3", 'a lone dash as "-"']),
        ("version: 2\nslots: 4", ["line 1", "version"]),
        ("- slots", ["line 1", "key: value"]),
    ],
)
def test_a_mistake_names_the_key_the_line_and_the_fix(saved, text, parts):
    with pytest.raises(ConfigError) as caught:
        Dispatcher.from_config(saved(text))
    for part in ("sojourn.yaml", *parts):
        assert part in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\n\n"])
def test_a_file_means_the_same_however_it_was_saved(saved, encoding, newline):
    classes = {"café": {"match": ["/api/*"], "slope": 2.5}}
    expected = load_config(slots=4, timeout=0.25, classes=classes)
    assert load_config(saved(GOOD.replace("\n", newline), encoding)) == expected


def test_arguments_outrank_the_file_and_are_blamed_without_a_line(saved):
    assert Dispatcher.from_config(saved(GOOD), slots=9).slots == 9
    with pytest.raises(ConfigError, match=r"^slots: "):
        Dispatcher.from_config(saved(GOOD), slots=-1)


@pytest.mark.parametrize("port", ["8000", "'8000'", "':8000'", "[8000]", "{url: '8000'}"])
def test_an_upstream_that_is_only_a_port_is_on_loopback(saved, port):
    (upstream,) = load_config(saved(f"slots: 1\nproxy:\n  upstream: {port}")).proxy.upstream
    assert upstream.url == "http://127.0.0.1:8000"


def test_check_exits_with_the_verdict(saved, tmp_path):
    def check(path):
        result = CliRunner().invoke(main, ["check", str(path)])
        return result.exit_code, result.output.splitlines()[0].rpartition("/")[2]

    assert check(saved(GOOD)) == (0, "sojourn.yaml is valid.")
    assert check(saved("slots: many"))[0] == 1
    assert check(tmp_path / "none.yaml") == (1, "none.yaml: No such file or directory")


def test_new_settings_apply_to_jobs_that_are_waiting():
    d = dispatcher(1, "fcfs")

    async def reconfigure():
        await work(dispatcher(1), 0.5)
        with pytest.raises(ConfigError, match="needs a restart"):
            d._engine.reconfigure(load_config(slots=9, classes={"new": None}), now())
        d._engine.reconfigure(load_config(slots=2, policy="lcfs"), now())

    *jobs, error = run(together(*(work(d, 1) for _ in range(4)), reconfigure()))
    assert (error, [started for started, _ in jobs]) == (None, [0, 1.5, 1, 0.5])


@pytest.mark.parametrize("given", [{}, {"slots": "auto"}, {"slots": " Auto"}])
def test_without_a_number_the_slots_are_searched_for(given):
    assert load_config(**given).max_slots == 1024
    capped = load_config(**given, max_slots=4)
    assert (capped.slots, capped.max_slots, capped.states_slots) == (4, 4, False)
    assert load_config(slots=4).max_slots is None
