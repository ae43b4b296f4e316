# From the repository's root: docker build --file deploy/Dockerfile --tag vos-stream:0.1.0 .
FROM python:3.13.9-slim-bookworm AS base
ENV PATH=/opt/venv/bin:$PATH \
    COMPILED_KERNELS=/opt/kernels \
    PYTHONUNBUFFERED=1
COPY --chmod=755 deploy/entrypoint.sh /usr/local/bin/entrypoint.sh

FROM base AS build
# For example `registry`, for Avro and Protobuf events.
ARG EXTRAS=""
COPY pyproject.toml README.md /src/
COPY vos_stream /src/vos_stream
RUN python -m venv /opt/venv \
    && pip install --no-cache-dir "/src[objects${EXTRAS:+,$EXTRAS}]" \
    && pip uninstall --yes pip
RUN NUMBA_CACHE_DIR="$COMPILED_KERNELS" entrypoint.sh \
        python -c "from vos_stream.service.warmup import warm_up; warm_up()" \
    && chmod -R a+rX "$COMPILED_KERNELS"

FROM base
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/vos vos \
    && install --directory --owner vos --group vos /var/lib/vos
COPY --from=build /opt /opt
USER 10001:10001
ENV VOS_STATE_DIR=/var/lib/vos \
    VOS_HTTP=0.0.0.0:9464
EXPOSE 9464
ENTRYPOINT ["entrypoint.sh", "vos"]
CMD ["run"]
