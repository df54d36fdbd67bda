# Build from the top of the repository:  docker build -f deploy/docker/Dockerfile -t dorkdask .
FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY dorkdask /source/dorkdask
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "/source[s3]" \
    && useradd --uid 1000 --create-home dorkdask \
    && install -d -o dorkdask /data

USER 1000
WORKDIR /data
CMD ["dorkdask", "--help"]
