FROM python:3.11-slim

ENV PYTHONUNBUFFERED=1

COPY pyproject.toml README.md LICENSE /src/
COPY iboss_stream /src/iboss_stream
RUN pip install --no-cache-dir "/src[plot,registry,sklearn]" \
    && useradd --create-home --uid 10001 iboss

# Two fits leave their kernels in the package's folder, where a container can read them though not write.
# Other kernels, and all on another kind of processor, are compiled on first use into the user's ~/.cache.
RUN cd /tmp \
    && python -c "import numpy as np, polars as pl; \
rows = pl.DataFrame(np.random.default_rng(0).normal(size=(500_000, 3)), schema=['a', 'b', 'y']); \
rows.write_csv('rows.csv'); rows.write_ndjson('rows.jsonl')" \
    && iboss-stream fit rows.csv --target y \
    && iboss-stream fit rows.jsonl --target y \
    && rm rows.csv rows.jsonl

USER 10001
WORKDIR /home/iboss
ENTRYPOINT ["iboss-stream"]
CMD ["--help"]
