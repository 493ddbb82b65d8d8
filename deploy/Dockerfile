# From the repository's root: docker build -f deploy/Dockerfile -t sigstream .

# Any image of Debian 12 or later, or of Ubuntu 24.04 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS python
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/sigstream/bin:$PATH

FROM python AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3-venv \
    && python3 -m venv /opt/sigstream
COPY . /source
# Both secrets are optional: pip's settings, for an index of your own, and a CA bundle that they
# may name as /run/secrets/ca.
RUN --mount=type=secret,id=pip,target=/etc/pip.conf --mount=type=secret,id=ca \
    pip install --no-cache-dir --constraint /source/constraints.txt '/source[dask]' \
    && pip uninstall --yes pip setuptools
RUN python /source/deploy/image/compile_kernels.py /source/deploy/image/kernels.toml \
    && chmod -R a+rX /opt/sigstream/share \
    && install -t /opt/sigstream/bin /source/deploy/image/with-kernels /source/deploy/image/healthy

FROM python
RUN useradd --uid 10001 --user-group --home-dir /var/lib/sigstream --no-create-home sigstream \
    && install -d -o sigstream -g sigstream /var/lib/sigstream
COPY --from=build /opt/sigstream /opt/sigstream
ENV SIGSTREAM_HTTP__LISTEN=0.0.0.0:9464 SIGSTREAM_STATE__DIR=/var/lib/sigstream/state
USER 10001:10001
WORKDIR /var/lib/sigstream
# The only place that is written to.
VOLUME /var/lib/sigstream
EXPOSE 9464
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s CMD ["healthy"]
ENTRYPOINT ["with-kernels", "sigstream"]
CMD ["serve", "/etc/sigstream/config.toml"]
