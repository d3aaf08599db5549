"""Put the regimes of a new model in an order that does not depend on the seed."""

import dataclasses

import numpy as np

from streamhsmm.learning.summary import RegimeSummary
from streamhsmm.model import Model


def in_order(model: Model, regimes: list[RegimeSummary]) -> tuple[Model, list[RegimeSummary]]:
    """By level, or by spread if that tells them apart better. The first name goes to the lowest."""
    levels = np.nan_to_num([np.ravel(regime.level)[0] for regime in regimes], nan=np.inf)
    spreads = np.nan_to_num([np.ravel(regime.spread)[0] for regime in regimes], nan=np.inf)
    seen = np.isfinite(levels)
    order = np.argsort(
        levels if np.ptp(levels[seen]) >= np.ptp(spreads[seen]) else spreads, kind="stable"
    )
    renamed = {model.names[r]: name for r, name in zip(order, model.names, strict=True)}

    content = model.to_dict()
    content["regimes"] = [content["regimes"][r] for r in order]
    for regime in content["regimes"]:
        regime["name"] = renamed[regime["name"]]
        for variant in regime.get("variants", []):
            if "after" in variant:
                variant["after"] = [renamed[name] for name in variant["after"]]
            if "before" in variant:
                variant["before"] = renamed[variant["before"]]
    for key in {"transitions", "initial", "final"} & content.keys():
        table = np.array(content[key])
        content[key] = table[np.ix_(*[order] * table.ndim)]
    if "switching" in content:
        matrices = np.array(content["switching"]["matrices"])
        content["switching"]["matrices"] = matrices[..., order, :][..., order]
    summaries = [dataclasses.replace(regimes[r], name=renamed[regimes[r].name]) for r in order]
    return Model.from_dict(content), summaries
