# From the repository's root: docker build --file deploy/Dockerfile .
FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY estimator /source/estimator
COPY adapters /source/adapters
COPY service /source/service
RUN pip install --no-cache-dir "/source[nats]" && rm -r /source \
    && useradd --system --uid 10001 queuetune \
    && install -d -m 700 -o queuetune /var/lib/queuetune

USER 10001
# Kernels are compiled for the processor that runs them, so at the first start and not here.
ENV NUMBA_CACHE_DIR=/var/lib/queuetune/cache
VOLUME /var/lib/queuetune
EXPOSE 9817
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9817/healthz')"]
ENTRYPOINT ["queuetune"]
CMD ["serve", "--metrics-host", "0.0.0.0", "--state", "/var/lib/queuetune"]
