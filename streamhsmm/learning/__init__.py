"""Learn a model from history, by EM. Start reading at `em.py`."""
