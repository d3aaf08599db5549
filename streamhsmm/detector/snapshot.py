"""A detector's state as bytes. The format is described in docs/formats.md."""

import dataclasses
import functools
import json
import math
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.checks.channels import Names
from streamhsmm.detector import soundness
from streamhsmm.filter.belief import Belief, new_context, newborn_rows
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.layout import STATS
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model
from streamhsmm.model.default import default_model, is_default, with_shape
from streamhsmm.regimes.layout import LAGS, MAX_WINDOW

FORMAT = 2

_MAGIC = b"SHSM"
_PREFIX = struct.Struct("<4sHI")  # the magic, the format, and the length of the header
_CHECKSUM = struct.Struct("<I")
_counter = fields.whole(0, 2**53)
_lags = fields.whole(LAGS, MAX_WINDOW)


class SnapshotError(ValueError):
    """Bytes are damaged, hold impossible numbers, or are a snapshot of another model.

    Examples
    --------
    >>> from streamhsmm import Detector
    >>> try:
    ...     Detector.from_bytes(Detector().to_bytes()[:-1])
    ... except SnapshotError as error:
    ...     print(error)
    the snapshot is damaged or cut short: its checksum does not match
    """


class Snapshot(NamedTuple):
    model: Model
    settings: Settings
    belief: Belief
    channels: Names | None


def encode(model: Model, settings: Settings, belief: Belief, channels: Names | None) -> bytes:
    header: dict[str, Any] = {
        "model": "default" if is_default(model) else model.fingerprint,
        "shape": model.shape,
        "settings": settings.to_dict(),
        "counters": [belief.index, belief.filled, belief.seen, belief.anchor],
        "sections": {name: len(section) for name, section in belief.sections.items()},
    }
    if settings.learn:
        header |= {"model": "learned", "transform": model.transform}
        header |= {"lags": belief.lags, "names": belief.names}
    if channels is not None:
        header["channels"] = channels
    text = json.dumps(header, separators=(",", ":")).encode()
    arrays = [
        np.ascontiguousarray(array, "<f8").data
        for array in (belief.last, *belief.hypotheses, *belief.contexts, *belief.sections.values())
    ]
    body = b"".join([_PREFIX.pack(_MAGIC, FORMAT, len(text)), text, *arrays])
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(data: bytes, model: Model | None) -> Snapshot:
    version, text, payload = _unwrap(data)
    try:
        header = json.loads(text)
        settings, given = _settings(json.dumps(header["settings"])), model
        if settings.learn:
            model = _starting_model(header, given)
            belief = _belief(header, payload, model, [], [])
            belief.lags, belief.names = _lags(header["lags"]), _names(header["names"])
        else:
            model = _model_of(header, given)
            belief = _belief(header, payload, model, *_shapes(model, version))
            _upgrade(belief, model, version)
            if given is not None and given.chain.components > model.chain.components:
                model = given
                _add_components(belief, model)
        channels = _channels(header.get("channels"), model)
        soundness.check_belief(belief, model, settings)
    except SnapshotError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise SnapshotError(f"the snapshot is malformed: {error}") from None
    return Snapshot(model, settings, belief, channels)


def tried_state(belief: Belief, engine: Engine) -> Array:
    """The state for a decoded belief, once a copy of it has been seen to work."""
    state = engine.new_state(belief)
    try:
        soundness.check_forecast(engine, state)
    except ValueError as error:
        raise SnapshotError(f"the snapshot is malformed: {error}") from None
    return state


def _unwrap(data: bytes) -> tuple[int, bytes, bytes]:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"a snapshot is bytes, not {type(data).__name__}")
    data = bytes(data)
    if len(data) < _PREFIX.size + _CHECKSUM.size or not data.startswith(_MAGIC):
        raise SnapshotError("these bytes are not a streamhsmm snapshot")
    _, version, length = _PREFIX.unpack_from(data)
    if not 1 <= version <= FORMAT:
        raise SnapshotError(
            f"the snapshot has format {version}, and this release reads 1 to {FORMAT}"
        )
    body, checksum = data[: -_CHECKSUM.size], data[-_CHECKSUM.size :]
    if checksum != _CHECKSUM.pack(zlib.crc32(body)):
        raise SnapshotError("the snapshot is damaged or cut short: its checksum does not match")
    return version, body[_PREFIX.size :][:length], body[_PREFIX.size + length :]


@functools.lru_cache(maxsize=8)  # a fleet restores thousands of series that have the same
def _settings(text: str) -> Settings:
    return Settings(**json.loads(text))


def _model_of(header: dict[str, Any], given: Model | None) -> Model:
    if header["model"] == "default":
        if given is None or is_default(given):
            return default_model(tuple(header["shape"]))
    elif given is None:
        raise SnapshotError("the snapshot was not made with the default model: pass its model too")
    elif given.fingerprint == header["model"]:
        return given
    elif (sized := with_shape(given, tuple(header["shape"]))).fingerprint == header["model"]:
        return sized
    elif (narrow := _with_one_component(given)).fingerprint == header["model"]:
        return narrow
    raise SnapshotError(
        "the snapshot was made with another model: open it with that one, then call set_model"
    )


def _with_one_component(model: Model) -> Model:
    """As release 0.1.0 made `Model.local_trend`."""
    if model.chain.components == 1 or any(regime.variants for regime in model.regimes):
        return model
    content = model.to_dict()
    for regime in content["regimes"]:
        regime["emission"].pop("components", None)
    return Model.from_dict(content)


def _add_components(belief: Belief, model: Model) -> None:
    """The new ones have no share."""
    for s, (state, rows) in enumerate(zip(model.chain.states, belief.hypotheses, strict=True)):
        spare = newborn_rows(state.emission)[len(rows) :, None]
        belief.hypotheses[s] = np.vstack([rows, spare.repeat(belief.filled, axis=1)])


def _starting_model(header: dict[str, Any], given: Model | None) -> Model:
    """A stream that learns needs only the channels and the transform of what it started from."""
    blank = default_model(tuple(header["shape"]))
    if header["transform"] is not None:
        blank = dataclasses.replace(blank, transform=header["transform"])
    model = blank if given is None else with_shape(given, blank.shape)
    if model.shape != blank.shape:
        raise SnapshotError("the snapshot has other channels than the model")
    return model if model.transform == blank.transform else blank


def _names(names: Any) -> tuple[str, ...]:
    if not (
        isinstance(names, list) and all(isinstance(n, str) and 0 < len(n) <= 200 for n in names)
    ):
        raise ValueError("its regimes' names are not text")
    return tuple(names)


def _belief(
    header: dict[str, Any],
    payload: bytes,
    model: Model,
    heights: list[int],
    contexts: list[tuple[int, ...]],
) -> Belief:
    index, filled, seen, anchor = map(_counter, header["counters"])
    lengths = header.get("sections", {})
    shapes = [(1, math.prod(model.shape)), *((rows, filled) for rows in heights), *contexts]
    if not isinstance(lengths, dict):
        raise ValueError("it does not name its sections")
    shapes += [(1, _counter(length)) for length in lengths.values()]
    numbers, arrays, start = np.frombuffer(payload, "<f8"), [], 0
    for rows, columns in shapes:
        arrays.append(numbers[start : start + rows * columns].reshape(rows, columns))
        start += rows * columns
    if start != len(numbers):
        raise ValueError("it holds more numbers than its model has")
    last, *rest = arrays
    states = len(heights)
    sections = {name: rows[0] for name, rows in zip(lengths, rest[2 * states :], strict=True)}
    return Belief(index, seen, anchor, last[0], rest[:states], rest[states : 2 * states], sections)


@functools.lru_cache(maxsize=8)
def _shapes(model: Model, version: int) -> tuple[list[int], list[tuple[int, ...]]]:
    """For each state, the rows of its hypotheses and the shape of its context."""
    heights, contexts = [], []
    for emission in (state.emission for state in model.chain.states):
        earlier = emission.earlier_layout(version)
        heights.append(STATS + earlier.rows if earlier else len(newborn_rows(emission)))
        contexts.append((1, earlier.context_size) if earlier else new_context(emission).shape)
    return heights, contexts


def _upgrade(belief: Belief, model: Model, version: int) -> None:
    for s, state in enumerate(model.chain.states):
        if earlier := state.emission.earlier_layout(version):
            shared, stats = np.split(belief.hypotheses[s], [STATS])
            with np.errstate(all="ignore"):  # the result is checked
                context, stats = earlier.upgrade(belief.contexts[s][0], stats)
            belief.hypotheses[s], belief.contexts[s] = np.vstack([shared, stats]), context[None]


def _channels(names: Any, model: Model) -> Names | None:
    if names is None:
        return None
    if (len(names),) != model.shape or not all(isinstance(name, str | int) for name in names):
        raise ValueError("it does not name each of its model's channels")
    return tuple(names)
