"""One channel's cycle, as the seasonal family keeps it in its context. See docs/cycles.md."""
