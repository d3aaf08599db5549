"""A detector's state as bytes. The format is described in docs/formats.md."""

import dataclasses
import json
import math
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.checks import fields
from streamhsmm.filter.belief import Belief, new_context, newborn_rows
from streamhsmm.filter.layout import AGE, ORIGIN, WEIGHT
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model
from streamhsmm.model.default import default_model, is_default

FORMAT = 1

_MAGIC = b"SHSM"
_PREFIX = struct.Struct("<4sHI")  # the magic, the format, and the length of the header
_CHECKSUM = struct.Struct("<I")
_LONGEST_HEADER = 4096
_counter = fields.whole(0, 2**53)


class SnapshotError(ValueError):
    """Bytes are not a snapshot that can be opened with the model given."""


class Snapshot(NamedTuple):
    model: Model
    settings: Settings
    belief: Belief


def encode(model: Model, settings: Settings, belief: Belief) -> bytes:
    header = {
        "model": "default" if is_default(model) else model.fingerprint,
        "shape": model.shape,
        "settings": {
            field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)
        },
        "counters": [belief.index, belief.filled, belief.seen, belief.anchor],
    }
    text = json.dumps(header, separators=(",", ":")).encode()
    arrays = [
        array.astype("<f8").tobytes()
        for array in (belief.last, *belief.hypotheses, *belief.contexts)
    ]
    body = b"".join([_PREFIX.pack(_MAGIC, FORMAT, len(text)), text, *arrays])
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(data: bytes, model: Model | None) -> Snapshot:
    text, payload = _unwrap(data)
    try:
        header = json.loads(text)
        model = _model_of(header, model)
        settings = Settings(**header["settings"])
        belief = _belief(header["counters"], payload, model)
        _check(belief, len(model.regimes), settings.slots)
    except SnapshotError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise SnapshotError(f"the snapshot is malformed: {error}") from None
    return Snapshot(model, settings, belief)


def _unwrap(data: bytes) -> tuple[bytes, bytes]:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"a snapshot is bytes, not {type(data).__name__}")
    data = bytes(data)
    if len(data) < _PREFIX.size + _CHECKSUM.size or not data.startswith(_MAGIC):
        raise SnapshotError("these bytes are not a streamhsmm snapshot")
    _, version, length = _PREFIX.unpack_from(data)
    if version != FORMAT:
        raise SnapshotError(f"the snapshot has format {version}, and this release reads {FORMAT}")
    body, checksum = data[: -_CHECKSUM.size], data[-_CHECKSUM.size :]
    if checksum != _CHECKSUM.pack(zlib.crc32(body)) or length > _LONGEST_HEADER:
        raise SnapshotError("the snapshot is damaged or cut short: its checksum does not match")
    return body[_PREFIX.size :][:length], body[_PREFIX.size + length :]


def _model_of(header: dict[str, Any], given: Model | None) -> Model:
    if header["model"] == "default":
        if given is None or is_default(given):
            return default_model(tuple(header["shape"]))
    elif given is None:
        raise SnapshotError("the snapshot was not made with the default model: pass its model too")
    elif given.fingerprint == header["model"]:
        return given
    raise SnapshotError(
        "the snapshot was made with another model: open it with that one, then call set_model"
    )


def _belief(counters: list[int], payload: bytes, model: Model) -> Belief:
    index, filled, seen, anchor = map(_counter, counters)
    emissions = [state.emission for state in model.chain.states]
    shapes = [(1, math.prod(model.shape))]
    shapes += [(len(newborn_rows(emission)), filled) for emission in emissions]
    shapes += [new_context(emission).shape for emission in emissions]
    numbers, arrays, start = np.frombuffer(payload, "<f8"), [], 0
    for rows, columns in shapes:
        arrays.append(numbers[start : start + rows * columns].reshape(rows, columns))
        start += rows * columns
    if start != len(numbers):
        raise ValueError("it holds more numbers than its model has")
    last, *rest = arrays
    return Belief(index, seen, anchor, last[0], rest[: len(emissions)], rest[len(emissions) :])


def _check(belief: Belief, regimes: int, slots: int) -> None:
    """Kernels check no bounds, so what they index by is checked here."""
    if belief.filled > slots or belief.anchor > belief.index:
        raise ValueError("its counters disagree")
    if belief.filled:
        rows = np.array([hypotheses[: ORIGIN + 1] for hypotheses in belief.hypotheses])
        weights, ages, origins = rows[:, WEIGHT], rows[:, AGE], rows[:, ORIGIN]
        whole = belief.index == 0 or abs(weights.sum() - 1) < 1e-6
        if not (whole and 0 <= weights.min() <= weights.max() <= 2):
            raise ValueError("its weights are not probabilities")
        if not (1 <= ages.min() <= ages.max() <= 2**53 and (np.diff(ages) >= 1).all()):
            raise ValueError("its run lengths are out of order")
        if not 0 <= origins.min() <= origins.max() < regimes:
            raise ValueError("it names a regime that its model lacks")
