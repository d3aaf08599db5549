"""Learn from history: smoothing, segmentation and EM."""
