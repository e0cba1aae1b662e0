# From the top of the repository:
#   docker build -f docker/Dockerfile -t heatmix .
#   docker run --rm -v "$PWD/out:/heatmix/out" heatmix
# This image comes with gcc, make and Python's headers. The DOLFINx wheel is for x86-64 alone, so
# on other processors Docker has to emulate one.
# hadolint ignore=DL3029
FROM --platform=linux/amd64 python:3.13-bookworm

WORKDIR /heatmix
COPY . .
RUN make install

ENV PATH="/heatmix/.venv/bin:${PATH}"
CMD ["make", "demo"]
