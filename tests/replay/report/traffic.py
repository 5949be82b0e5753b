"""Traces for the command's tests, and a way to run it."""

import csv
import json

import numpy as np
from click.testing import CliRunner

from sojourn.cli import main

QUICK = "GET /<img src=x onerror=document.title='hit'></code></td>$a_$/<b>bold<i>"
SLOW = "GET /$\\frac{$/\"'&amp;<b>東京</b><script>document.title='hit'</script>"


def write_trace(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("arrival", "service", "key"), *rows])
    return path


def mixed(requests=1500):
    """Rows at a load of 0.9 on two slots, in which the key tells the size."""
    rng = np.random.default_rng(5)
    slow = rng.random(requests) < 0.15
    service = np.where(slow, 1.0, 0.05) * rng.uniform(0.8, 1.2, requests)
    arrival = np.cumsum(rng.exponential(service.mean() / 1.8, requests))
    keys = [SLOW + "?token=secret" if is_slow else QUICK for is_slow in slow]
    return list(zip((arrival - arrival[0]).tolist(), service.tolist(), keys, strict=True))


def sojourn(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def figures(*arguments, **options):
    result = sojourn("replay", *arguments, "--json", **options)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["policies"]
