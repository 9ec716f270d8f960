FROM python:3.11-slim

# numba compiles on first use, and the package's own folder is read-only for this user.
ENV NUMBA_CACHE_DIR=/home/iboss/.cache/numba PYTHONUNBUFFERED=1

COPY pyproject.toml README.md LICENSE /src/
COPY iboss_stream /src/iboss_stream
RUN pip install --no-cache-dir "/src[plot,registry,sklearn]" \
    && useradd --create-home --uid 10001 iboss

USER 10001
WORKDIR /home/iboss
ENTRYPOINT ["iboss-stream"]
CMD ["--help"]
