# From the project's root:
#   docker build -f deploy/Dockerfile --target cpu -t onboard:cpu .
#   docker build -f deploy/Dockerfile --target cuda -t onboard:cuda .

FROM python:3.11-slim AS base
# rasterio's wheel needs libexpat.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md /source/
COPY onboard /source/onboard
COPY simulator /source/simulator
RUN pip install --no-cache-dir /source \
    && useradd --uid 1000 --create-home --groups video onboard \
    && install -d -o onboard /data /cache
# The kernels are compiled for the processor that runs them, so at the first start and not here.
ENV NUMBA_CACHE_DIR=/cache/numba CUPY_CACHE_DIR=/cache/cupy CUDA_CACHE_PATH=/cache/cuda
VOLUME /data /cache
WORKDIR /data
ENTRYPOINT ["onboard"]
CMD ["--help"]

FROM base AS cuda
# CUDA's libraries come as wheels. The driver comes from the host, with `--gpus all`.
# CUDA 12 serves the cards before sm_75 too, for which 13 cannot compile.
RUN pip install --no-cache-dir "/source[cuda12]"
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER onboard

FROM base AS cpu
USER onboard
