"""Read JSON strictly and within limits, and write it whole or not at all."""

import json
import os
import uuid
from pathlib import Path

from streamhsmm.checks.fields import ModelError, shown

MAX_FILE_BYTES = 64 << 20


def read(path: str | os.PathLike[str]) -> object:
    with open(path, "rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise ModelError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MB")
    return parse(content)


def parse(content: str | bytes) -> object:
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise ModelError("is nested far more deeply than any model") from None
    except ModelError:
        raise
    except ValueError as error:
        raise ModelError(f"is not valid JSON: {error}") from None


def write(path: str | os.PathLike[str], content: object) -> None:
    target = Path(path).resolve()
    if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
        Path(path).write_text(_text(content), encoding="utf-8")
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(_text(content))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _text(content: object, indent: str = "") -> str:
    """JSON as a person would lay it out: whatever fits on a line stays on one."""
    line, inner = json.dumps(content), indent + "  "
    if len(indent + line) > 80 and isinstance(content, dict):
        items = [f"{inner}{json.dumps(key)}: {_text(item, inner)}" for key, item in content.items()]
        line = "{\n" + ",\n".join(items) + f"\n{indent}}}"
    elif (
        len(indent + line) > 80
        and isinstance(content, list)
        and isinstance(content[0], list | dict)
    ):
        line = "[\n" + ",\n".join(inner + _text(item, inner) for item in content) + f"\n{indent}]"
    return line if indent else line + "\n"


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    entry: dict[str, object] = {}
    for key, value in pairs:
        if key in entry:
            raise ModelError(f"the key {shown(key)} is given twice in one object")
        entry[key] = value
    return entry
