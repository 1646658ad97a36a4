# The full image has a compiler, for any dependency that has no wheel for the processor.
FROM python:3.11-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY stream_detector stream_detector
RUN python -m venv /opt/stream-detector \
 && /opt/stream-detector/bin/pip install --no-cache-dir --constraint constraints.txt ".[registry]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/stream-detector /opt/stream-detector
COPY deploy/precompile.py /opt/stream-detector/precompile.py

# Code compiled for the build host's own processor model would be of no use on any other.
ENV PATH=/opt/stream-detector/bin:$PATH \
    NUMBA_CPU_NAME=generic \
    STREAM_DETECTOR_CACHE_DIR=/opt/stream-detector/cache \
    STREAM_DETECTOR_STATE_DIR=/var/lib/stream-detector \
    STREAM_DETECTOR_LISTEN=0.0.0.0:6066
RUN python /opt/stream-detector/precompile.py \
 && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin detector \
 && install --directory --owner 10001 --group 10001 /var/lib/stream-detector

USER 10001:10001
WORKDIR /var/lib/stream-detector
EXPOSE 6066
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:6066'); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["stream-detector"]
CMD ["run"]
