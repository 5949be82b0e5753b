"""Keeps what has been learned across restarts, in a file of JSON lines.

The first line has the format's version, the plan and the number of lines that follow. Each of
those is one of the predictor's weights: [feature, mean, variance, origin, ratio, error, jobs].

Version 1 is still read. Its rows end after one number that is the origin or the ratio, and its
first line lacks `offsets`, `caution`, `loosest` and `id_places`.
"""

import hashlib
import json
import logging
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self, TextIO

from pydantic import Field, TypeAdapter, ValidationError, model_validator

from sojourn.config.fields import Count, PositiveCount, Section
from sojourn.engine.stored_plan import CHOSEN, CheckedPlan
from sojourn.estimators.predictor import Knowledge
from sojourn.estimators.weights import Weight
from sojourn.runtime.plan import Plan
from sojourn.system.drafts import replacing
from sojourn.text.encoding import decode

log = logging.getLogger("sojourn")

VERSION = 2
_MAX_BYTES = 128 << 20
_Bounded = Annotated[float, Field(ge=-1e4, le=1e4)]
_Variance = Annotated[float, Field(gt=0, le=1e4)]
_Row = tuple[str, _Bounded, _Variance, _Bounded, _Bounded, _Bounded, Count]
_Row1 = tuple[str, _Bounded, _Variance, _Bounded]


@dataclass(frozen=True)
class Learned:
    knowledge: Knowledge
    plan: Plan
    classes: tuple[str, ...]
    slots: int


class _Header(Section):
    sojourn_state: int
    rows: int
    base: _Bounded | None
    classes: tuple[str, ...]
    slots: PositiveCount
    plan: CheckedPlan
    """In the file, its fields stand beside the others."""
    id_places: dict[str, frozenset[int]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if len(self.plan.class_slopes) != len(self.classes) + 1:
            raise ValueError("its plan is for other classes")
        return self


_PLAN = ("policy", "levels", "weights", *CHOSEN)
"""Not `patience`, which belongs to an overload: a restart begins with an empty queue."""


class _Newer(ValueError):
    pass


class StateFile:
    """Never raises for the file's sake: the service matters more than what it has learned."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._writable = True
        self._writing = threading.Lock()

    def load(self) -> Learned | None:
        data = b""
        try:
            with self.path.open("rb") as file:
                data = file.read(_MAX_BYTES + 1)
            if len(data) > _MAX_BYTES:
                raise OSError("it is too large to be a state file")
            return _parse(decode(data, self.path.name))
        except FileNotFoundError:
            pass
        except (OSError, _Newer) as error:
            self._writable = False
            log.warning("%s is left alone, and this is a cold start: %s", self.path, error)
        except (ValueError, RecursionError) as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
            kept = self._keep(data)
            log.warning(
                "%s is damaged (%s): a cold start; it is kept as %s", self.path, cause, kept
            )
        return None

    def save(self, learned: Learned) -> None:
        if not self._writable:
            return
        with self._writing:
            try:
                with replacing(self.path, private=True) as file:
                    _write(file, learned)
            except OSError as error:
                log.warning("could not write %s: %s", self.path, error.strerror)

    def save_in_background(self, learned: Learned) -> None:
        if not self._writing.locked():
            threading.Thread(target=self.save, args=(learned,), name="sojourn-state").start()

    def _keep(self, data: bytes) -> Path:
        """Copy a damaged file aside, as the next save replaces it."""
        copy = Path(f"{self.path}.damaged-{hashlib.sha256(data).hexdigest()[:8]}")
        try:
            copy.touch(0o600)
            copy.write_bytes(data)
        except OSError:
            self._writable = False
            return self.path
        return copy


def _parse(text: str) -> Learned:
    first, *lines = text.strip().split("\n")
    fields = json.loads(first)
    version = fields.get("sojourn_state") if isinstance(fields, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise _Newer(f"its format is version {version}, and this release reads {VERSION}")
    if version is not None:
        if missing := set(_PLAN) - {"offsets", "caution", "loosest"} - fields.keys():
            raise ValueError(f"its plan has no {min(missing)}")
        fields["plan"] = {name: fields.pop(name) for name in _PLAN if name in fields}
    header = _Header.model_validate(fields)
    rows = [json.loads(row) for row in lines if row.strip()]
    if len(rows) != header.rows:
        raise ValueError(f"it has {len(rows)} of {header.rows} weights")
    weights = _version_1_weights(rows) if header.sojourn_state == 1 else _weights(rows)
    knowledge = Knowledge(header.base, weights, header.id_places)
    return Learned(knowledge, header.plan, header.classes, header.slots)


def _weights(rows: list[Any]) -> dict[str, Weight]:
    return {row[0]: Weight(*row[1:]) for row in TypeAdapter(list[_Row]).validate_python(rows)}


def _version_1_weights(rows: list[Any]) -> dict[str, Weight]:
    return {
        feature: Weight(mean, variance, origin=last)
        if feature.startswith("hint ")
        else Weight(mean, variance, ratio=last)
        for feature, mean, variance, last in TypeAdapter(list[_Row1]).validate_python(rows)
    }


def _write(file: TextIO, learned: Learned) -> None:
    knowledge = learned.knowledge
    header = {
        "sojourn_state": VERSION,
        "rows": len(knowledge.weights),
        "base": knowledge.base,
        "classes": learned.classes,
        "slots": learned.slots,
        **{field: getattr(learned.plan, field) for field in _PLAN},
        "id_places": {place: sorted(names) for place, names in knowledge.id_places.items()},
    }
    print(json.dumps(header), file=file)
    for index, (feature, w) in enumerate(knowledge.weights.items()):
        row = [feature, w.mean, w.variance, w.origin, w.ratio, w.error, w.jobs]
        print(json.dumps(row), file=file)
        if index % 128 == 127:
            time.sleep(0)  # lets the event loop have the GIL
