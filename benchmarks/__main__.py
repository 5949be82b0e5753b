"""Run the benchmarks one after another, and print their tables as Markdown.

They need the `bench` and `test` extras, and haproxy, nginx, redis-server and wrk. Run them on a
machine that is doing nothing else. `llm_model` and `llm_batching` need a model, and run alone.
"""

import argparse
import subprocess
import sys

NAMES = (
    "bad_days",
    "bad_days_live",
    "random_days",
    "deadlines",
    "gain",
    "end_to_end",
    "live_gap",
    "haproxy_gain",
    "haproxy_speed",
    "llm",
    "overhead",
    "queues",
    "resolving",
    "solver_memory",
    "preemption",
    "proxy_speed",
    "asgi_speed",
    "redis_grants",
    "redis_deadlines",
    "simulator",
    "soak",
    "overload",
    "auto_slots",
    "log_scale",
)

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help="by default all: " + ", ".join(NAMES))
parser.add_argument("--quick", action="store_true", help="only check that they run")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")

failed = []
for name in arguments.names or NAMES:
    print(f"\n## {name}\n", flush=True)
    if subprocess.call(
        [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * arguments.quick]
    ):
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
