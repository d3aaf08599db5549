"""Now and then, split a regime or merge two. This is a callback, so another core can compile it."""

import functools
from typing import Any

from streamhsmm.compiled.jit import compile_callback
from streamhsmm.filter.layout import as_plan, as_stream
from streamhsmm.regimes.layout import BLOCK, Learner, as_learner
from streamhsmm.regimes.splits import try_split
from streamhsmm.regimes.twins import merge_twin

INTERVAL = 32  # observations between looks for a twin


@functools.cache
def callback() -> Any:
    def revise(plan_at: int, learner_at: int, stream_at: int, seen: int) -> None:
        plan, learner, stream = as_plan(plan_at), as_learner(learner_at), as_stream(stream_at)
        if seen % BLOCK == 0:  # first, since a look for a twin overwrites the laws
            try_split(plan, learner, stream)
        merge_twin(plan, learner, stream)

    return compile_callback(revise, Learner)
