"""Inference with hindsight: forward-backward and Viterbi. Start reading at `smoothers.py`."""
