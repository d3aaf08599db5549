"""Bind an emission family's hooks into one function that the filter calls by address.

So the filter is compiled once for all models, and a family only when a model first uses it.
"""

import functools
from typing import Any

from streamhsmm.compiled.jit import compile_callback
from streamhsmm.compiled.lanes import broadcast
from streamhsmm.compiled.pointers import as_floats, pointer_to, skip
from streamhsmm.emissions import Emission
from streamhsmm.emissions.helpers.contrast import Contrast
from streamhsmm.filter.layout import (
    HAZARD,
    STATS,
    RegimePlan,
    Stream,
    as_usual_stream,
    block_of,
    blocks_in_use,
)

WEIGH, OBSERVE, FORECAST, CONTRAST = range(4)

_as_contrast = pointer_to(Contrast)


@functools.cache
def bind(family: type[Emission], is_usual: bool) -> Any:
    """A family's compiled `callback(task, regime, stream, argument)`.

    `is_usual` fits it to one channel and `USUAL_BLOCKS` blocks.
    """
    as_regime = pointer_to(RegimePlan, parts=1) if is_usual else pointer_to(RegimePlan)
    as_stream = as_usual_stream if is_usual else pointer_to(Stream)
    weigh, observe, forecast = family.weigh, family.observe, family.forecast
    contrast = family.contrast
    hazard, sets_hazard = family.hazard, family.hazard is not Emission.hazard

    def callback(task: int, regime_address: int, stream_address: int, argument: int) -> None:
        regime, stream = as_regime(regime_address), as_stream(stream_address)
        blocks = blocks_in_use(stream)
        for part in range(regime.parts):
            params = skip(regime.params, part * regime.params_per_part)
            context = skip(as_floats(stream), regime.context_start + part * regime.context_per_part)
            first_row = STATS + part * regime.stats_per_part
            if task == WEIGH:  # the argument is the observation
                log_density = broadcast(0.0)
                for b in range(blocks):
                    if b == 0 or regime.stats_per_part:
                        block = block_of(stream, regime, b)
                        stats = skip(block, first_row)
                        log_density = weigh(params, context, stats, skip(as_floats(argument), part))
                        if sets_hazard:
                            block[HAZARD] = hazard(stats, block[HAZARD])
                    others = regime.log_densities[b] if part else broadcast(0.0)
                    regime.log_densities[b] = others + log_density
            elif task == OBSERVE:
                observe(params, context, skip(as_floats(argument), part))
            elif task == CONTRAST:
                contrast(params, context, _as_contrast(argument))
            else:  # the argument is the number of channels
                channels = 1 if is_usual else argument
                for b in range(blocks + 1):
                    block = block_of(stream, regime, b - 1) if b else regime.newborn
                    for channel in range(channels if regime.parts == 1 else 1):
                        moments = skip(regime.moments, 2 * (b * channels + part + channel))
                        moments[0], moments[1] = forecast(
                            params, context, skip(block, first_row), channel
                        )

    return compile_callback(callback, family)
