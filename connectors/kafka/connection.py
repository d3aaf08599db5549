"""Choose the library behind a `Client`. Only the chosen one is imported."""

import threading

from .client import Client
from .settings import ClientSettings


def connect(
    library: str, settings: ClientSettings, stopping: threading.Event | None = None
) -> Client:
    stopping = stopping or threading.Event()
    if library == "kafka-python":
        from .python_client import PythonClient

        return PythonClient(settings, stopping)
    try:
        from .confluent_client import ConfluentClient
    except ModuleNotFoundError:
        raise ValueError("--client confluent needs: pip install confluent-kafka") from None
    return ConfluentClient(settings, stopping)
