# From the repository's root: docker build -f deploy/Dockerfile -t streamhsmm .
FROM python:3.12-slim

RUN --mount=type=bind,target=/source,rw pip install --no-cache-dir '/source[avro,confluent,crc32c]'

RUN useradd --uid 10001 --no-create-home streamhsmm \
 && install --directory --owner streamhsmm /var/cache/streamhsmm /var/lib/streamhsmm
USER 10001
ENV NUMBA_CACHE_DIR=/var/cache/streamhsmm

# Compile the kernels of the default model, of incidents, of a first refit and of output. A worker on
# another kind of processor, or with another emission family, compiles what it lacks when it starts.
RUN python -c "import numpy as np, streamhsmm as sh; \
xs = np.random.default_rng(0).normal(size=400) + 4 * (np.arange(400) // 50 % 2); \
sh.KeyedDetector().update('key', 0.0); \
sh.KeyedDetector(incidents=True, every='1m').update('key', 0.0, time=0); \
sh.KeyedDetector(sh.fit(xs, n_regimes=2, catch_all=True).model).update('key', 0.0); \
from streamhsmm_connectors.json_rows import json_rows; json_rows({'x': np.zeros(100_000)})"

EXPOSE 9464
ENTRYPOINT ["streamhsmm"]
