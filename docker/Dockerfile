# From the top of the repository:
#   docker build -f docker/Dockerfile -t heatmix .
#   docker run --rm -v "$PWD/out:/heatmix/out" heatmix
# This image comes with gcc, make and Python's headers.
FROM python:3.13-bookworm

WORKDIR /heatmix
COPY . .
RUN make install

ENV PATH="/heatmix/.venv/bin:${PATH}"
CMD ["make", "demo"]
