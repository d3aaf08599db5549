"""The pruned hidden semi-Markov filter. Start reading at `forward.py`."""
