"""A class and a line in the registry are all that a discipline takes."""

import asyncio
import json

import pytest
from click.testing import CliRunner

from sojourn import Dispatcher
from sojourn.cli import main
from sojourn.config import load_config
from sojourn.config.plans import first_plan, learns_plan
from sojourn.errors import ConfigError
from sojourn.runtime.queues import DISCIPLINES
from sojourn.runtime.queues.ranks import RankedQueue


class ByKey(RankedQueue):
    """Serve the job whose key is first in the alphabet."""

    def rank(self, job):
        return job.key or ""


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(DISCIPLINES, "by-key", ByKey)


def sojourn(*words):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    return result.stdout


async def test_a_dispatcher_serves_in_its_order():
    dispatcher, served = Dispatcher(1, "by-key"), []

    async def work(key):
        async with dispatcher.slot(key):
            served.append(key)
            await asyncio.sleep(0)

    await asyncio.gather(*map(work, "zcab"))
    assert served == list("zabc")


def test_a_config_names_it_and_replay_runs_it(tmp_path):
    (config := tmp_path / "c.yaml").write_text("{slots: 1, policy: by-key}")
    (trace := tmp_path / "t.csv").write_text("arrival,service,key\n0,3,z\n1,9,b\n2,3,a\n")
    policies = json.loads(sojourn("replay", trace, "--config", config, "--json"))["policies"]
    assert policies["fcfs"]["mean_wait"] == pytest.approx((0 + 2 + 10) / 3)
    assert policies["by-key"]["mean_wait"] == pytest.approx((0 + 5 + 1) / 3)


def test_simulate_runs_it_without_a_kernel():
    table = sojourn("simulate", "--policy", "fcfs,by-key", "--jobs", 1000)
    fcfs, ours = (row.split()[1] for row in table.splitlines() if row[:4] in ("fcfs", "by-k"))
    assert ours == fcfs  # every job has one key


def test_what_it_declares_shapes_its_plan(monkeypatch):
    config = load_config(slots=1, policy="by-key")
    assert not first_plan(config).thresholds and not first_plan(config).levels
    monkeypatch.setattr(ByKey, "reads", ("slopes", "levels", "rank"))
    assert first_plan(config).thresholds and first_plan(config).levels
    with pytest.raises(ConfigError, match="by-key needs a rank"):
        load_config(slots=1, policy="by-key")


def test_auto_starts_first_come_first_served_though_its_discipline_reads_slopes():
    assert first_plan(load_config(slots=1)).slopes == (1.0,)


@pytest.mark.parametrize("parent", ["boost", "ml-prio"])
def test_it_inherits_no_promise_that_other_code_must_keep(monkeypatch, parent):
    monkeypatch.setitem(DISCIPLINES, "variant", type("Variant", (DISCIPLINES[parent],), {}))
    assert learns_plan(load_config(slots=1, policy=parent))
    assert not learns_plan(load_config(slots=1, policy="variant"))
    assert not DISCIPLINES["variant"].shareable
