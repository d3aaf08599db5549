"""Time by the clock: ticks, gaps, and daily and weekly cycles. docs/clock.md explains them."""
