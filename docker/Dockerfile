# Build from the top of the repository: docker build -f docker/Dockerfile -t tumor-fem .
# DOLFINx has wheels only for x86-64.
FROM --platform=linux/amd64 debian:13.8-slim

COPY scripts/system_packages.sh /tmp/
RUN bash /tmp/system_packages.sh ca-certificates python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* /tmp/system_packages.sh \
    && useradd --create-home --uid 1000 tumor \
    && install -d -o tumor -g tumor /opt/tumor-fem /data

USER 1000:1000
WORKDIR /opt/tumor-fem
COPY --chown=1000:1000 . .
RUN PIP_NO_CACHE_DIR=1 make setup

# Ranks already fill the cores; BLAS threads on top only contend for them.
ENV PATH=/opt/tumor-fem/.venv/bin:$PATH \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1

WORKDIR /data
CMD ["mpirun", "-n", "2", "python", "/opt/tumor-fem/demos/two_stage.py"]
