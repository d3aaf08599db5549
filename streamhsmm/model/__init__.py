"""A hidden semi-Markov model, its parts, and the ready-made ones."""

from streamhsmm.model.model import Model

__all__ = ["Model"]
