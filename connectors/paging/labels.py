"""A series' key, in Prometheus's notation: `name{label="value",...}`."""

import json
import re
from collections.abc import Mapping

NAME = r"[a-zA-Z_][a-zA-Z0-9_]*"

_STRING = r'"(?:[^"\\]|\\.)*+"'
_PAIR = rf"({NAME}|{_STRING})=({_STRING})"
_SELECTOR = re.compile(rf"\{{{_PAIR}(?:,{_PAIR})*+\}}\Z")
_LONGEST_PARSED = 1 << 14


def key_of(name: str, labels: Mapping[str, str]) -> str:
    pairs = [
        f"{label if re.fullmatch(NAME, label) else _quoted(label)}={_quoted(value)}"
        for label, value in sorted(labels.items())
    ]
    return name + "{" + ",".join(pairs) + "}" if pairs else name


def labels_in(key: str) -> dict[str, str]:
    """None at all, unless the key is in this notation."""
    if len(key) > _LONGEST_PARSED or not (selector := _SELECTOR.search(key)):
        return {}
    try:
        return {
            json.loads(label) if label.startswith('"') else label: json.loads(value)
            for label, value in re.findall(_PAIR, selector[0])
        }
    except ValueError:
        return {}


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
