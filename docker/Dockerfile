# docker/image.sh builds this. DOLFINx has wheels only for x86-64.
FROM --platform=linux/amd64 debian:13.8-slim

COPY scripts/system_packages.sh /tmp/
RUN bash /tmp/system_packages.sh ca-certificates python3-dev python3-venv \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* /tmp/system_packages.sh \
    && useradd --create-home --uid 1000 tumor \
    && install -d -o tumor -g tumor /data

WORKDIR /opt/tumor-fem
COPY . .
# The libraries' own tests are never run. The checkout may have been readable by its owner alone.
RUN python3 -m venv .venv \
    && .venv/bin/pip install --no-cache-dir -c constraints.txt '.[demo]' \
    && cd .venv/lib/python3*/site-packages \
    && find nibabel nilearn pandas scipy sklearn -type d -name tests -prune -exec rm -r {} + \
    && cd /opt/tumor-fem \
    && rm -r build tumor_fem tumor_fem.egg-info \
    && chmod -R a+rX .

# Ranks already fill the cores; BLAS threads on top only contend for them.
ENV PATH=/opt/tumor-fem/.venv/bin:$PATH \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1

USER 1000:1000
WORKDIR /data
CMD ["mpirun", "-n", "2", "python", "/opt/tumor-fem/demos/two_stage.py"]
