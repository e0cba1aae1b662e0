# From the top of the repository:
#   docker build -f docker/Dockerfile -t heatmix .
#   docker run --rm -v "$PWD/out:/heatmix/out" heatmix
# The base image only starts the installer. Python, DOLFINx, MPI and gcc come from conda-forge,
# whose pinned versions are tested on x86-64, so on other processors Docker has to emulate one.
# hadolint ignore=DL3029
FROM --platform=linux/amd64 debian:bookworm-slim

# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates make python3-venv \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /heatmix
COPY . .
RUN make install && rm -rf /root/.cache

ENV PATH="/heatmix/.venv/bin:${PATH}"
CMD ["make", "demo"]
