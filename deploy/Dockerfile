# From the repository's root: docker build -f deploy/Dockerfile -t spdstream:0.3.0 .
FROM python:3.12-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/spdstream && /opt/spdstream/bin/pip install --no-cache-dir -c constraints.txt ".[avro,protobuf]"

FROM python:3.12-slim-bookworm
# LightGBM needs OpenMP.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/spdstream /opt/spdstream
# Code for a generic processor, so that the cache also fits machines other than the builder.
ENV PATH=/opt/spdstream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/spdstream \
    NUMBA_CPU_NAME=generic \
    SPDSTREAM_HOST=0.0.0.0 \
    SPDSTREAM_STATE_DIR=/var/lib/spdstream
# Builders round file times, and numba's cache is keyed by them. The new time would leave the bytecode stale,
# so that is checked by the source's hash instead.
RUN useradd --uid 10001 --no-create-home spdstream \
    && install -d -o spdstream /var/cache/spdstream /var/lib/spdstream \
    && find /opt/spdstream -path '*/site-packages/spdstream*' -name '*.py' \
        -exec touch -d @1700000000 {} + \
        -exec python -m compileall -qf --invalidation-mode checked-hash {} +
USER 10001
RUN python -m spdstream.cli.warm_up
WORKDIR /var/lib/spdstream
VOLUME /var/lib/spdstream
EXPOSE 8000
HEALTHCHECK --start-period=30s CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/healthz', timeout=5)"]
ENTRYPOINT ["spdstream"]
CMD ["run"]
