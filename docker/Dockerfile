# From the top of the checkout: docker build --file docker/Dockerfile --tag softsense .
# .ci/image.py runs these instructions with no Docker engine, and refuses those it does not know.
FROM python:3.11-slim AS base
# The processor that the kernels are for. Left empty, entrypoint.sh chooses a portable one.
ARG NUMBA_CPU_NAME=""
ARG NUMBA_CPU_FEATURES=""
ENV NUMBA_CPU_NAME=$NUMBA_CPU_NAME \
    NUMBA_CPU_FEATURES=$NUMBA_CPU_FEATURES \
    NUMBA_CACHE_DIR=/tmp/kernels \
    PATH=/opt/softsense/bin:$PATH

FROM base AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY plant_configs plant_configs
COPY service service
COPY simulators simulators
# This numba knows a source file by its content. Older ones go by its time, which a layer may round.
RUN python3 -m venv /opt/softsense \
    && pip wheel --quiet --no-cache-dir --no-deps --wheel-dir dist . \
    && pip install --quiet --no-cache-dir --no-compile --only-binary :all: dist/*.whl "numba>=0.68" \
    && pip uninstall --quiet --yes pip setuptools
# CasADi's wheel holds most of its libraries three times.
WORKDIR /opt/softsense/lib
RUN rm -r ./*/site-packages/casadi/include \
    && find ./*/site-packages/scipy ./*/site-packages/numba -name tests -prune -exec rm -r {} + \
    && hardlink --quiet --ignore-time ./*/site-packages/casadi \
    && python3 -m compileall -q -j 0 --invalidation-mode unchecked-hash .
COPY docker/entrypoint.sh docker/healthcheck.py /opt/softsense/
RUN sh /opt/softsense/entrypoint.sh compile \
    && mv "$NUMBA_CACHE_DIR" /opt/softsense/kernels \
    && chmod -R a+rX /opt/softsense

FROM base
COPY --from=build /opt/softsense /opt/softsense
RUN install -d -o 10001 -g 10001 /data
USER 10001:10001
ENV HOME=/tmp
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=2m \
    CMD ["python3", "-I", "/opt/softsense/healthcheck.py"]
ENTRYPOINT ["sh", "/opt/softsense/entrypoint.sh"]
CMD ["run", "/sensors", "--host", "0.0.0.0"]
