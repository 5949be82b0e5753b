"""Which settings mean something when HAProxy holds the queue."""

import logging
import os
from collections.abc import Iterator

from pydantic import BaseModel

from sojourn.config import Config, load
from sojourn.errors import ConfigError

_CHECKED = {"version", "policy", "classes", "target", "controller", "flows", "isolate", "dry_run"}
_INSTEAD = {
    "slots": "the servers' maxconn are the slots",
    "timeout": "use HAProxy's 'timeout queue'",
    "max_queue": "use 'http-request deny deny_status 503 if { queue ge MOST }'",
    "state": "the map file is what outlasts a restart",
}
_SLOTS = {"slots", "max_slots"}
_TARGETS = ("within", "waits", "wait_ratios")


def read_config(path: str | os.PathLike[str] | None) -> Config:
    """Raises ConfigError, and warns of settings that have no effect."""
    config = load(Config, path, defaults={"slots": 1})
    check_expressible(config)
    for warning in without_effect(config, slots=config.states_slots and config.slots > 1):
        logging.getLogger("sojourn").warning("%s", warning)
    return config


def without_effect(config: Config, slots: bool = False) -> Iterator[str]:
    """A clause for each setting that is ignored. `slots` says whether to count their number."""
    for key in sorted(config.model_fields_set - _CHECKED - (set() if slots else _SLOTS)):
        instead = f"; {_INSTEAD[key]}" if key in _INSTEAD else ""
        instead = instead.replace("MOST", str(max(config.max_queue, 1)))  # 0 would deny all
        yield f"{key} has no effect beside HAProxy{instead}"


def check_expressible(config: Config) -> None:
    """Raises ConfigError, naming each setting that asks for what offsets cannot give."""
    refused = [] if config.policy in ("auto", "boost") else [f"policy: {config.policy}"]
    refused += [f"target.{key}" for key in _TARGETS if getattr(config.target, key)]
    for name, cls in config.classes.items():
        refused += [f"classes.{name}.{key}" for key in _asked(cls) if key != "match"]
    refused += [f"flows.{key}" for key in _asked(config.flows)]
    refused += ["isolate"] * ("isolate" in _asked(config))
    if refused:
        raise ConfigError(
            f"HAProxy's offsets cannot express {', '.join(refused)}. They can aim at the mean and "
            "the spread (target.weight or target.max_sd); for the rest, use sojourn proxy"
        )


def _asked(section: BaseModel) -> list[str]:
    """The keys that are stated, and not as off or empty. A limit of 0 is a limit."""
    given = ((key, value) for key, value in section if key in section.model_fields_set)
    return [key for key, value in given if value is not False and value not in (None, {})]
