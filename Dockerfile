# A compiled kernel is used only on the processor that it names, and an image seldom runs where it was built.
# So each architecture names a baseline: on amd64 the one with AVX2, which polars needs too.
FROM python:3.11-slim AS base-amd64
ENV NUMBA_CPU_NAME=x86-64-v3

FROM python:3.11-slim AS base-arm64
ENV NUMBA_CPU_NAME=generic

FROM base-${TARGETARCH}
# Unless the features are set to nothing, numba adds those of the machine.
ENV NUMBA_CPU_FEATURES=""
ENV PYTHONUNBUFFERED=1

COPY pyproject.toml README.md LICENSE /src/
COPY iboss_stream /src/iboss_stream
RUN pip install --no-cache-dir "/src[plot,registry,sklearn]" \
    && useradd --create-home --uid 10001 iboss

# The kernels are left in the package's folder, where a container can read them though not write.
COPY docker/warm_up.py /src/
RUN python /src/warm_up.py > /dev/null

USER 10001
WORKDIR /home/iboss
ENTRYPOINT ["iboss-stream"]
CMD ["--help"]
