# flowgp with Ray and an MLflow server. Build from the repository's root:
#
#   docker build -f deploy/Dockerfile -t flowgp .
#   docker build -f deploy/Dockerfile -t flowgp:cuda --build-arg DEVICE=cuda .
FROM python:3.11-slim-bookworm
ARG DEVICE=cpu

# KubeRay's probes call wget.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /src
COPY constraints.txt .
# On Linux, the torch of PyPI is the CUDA build and brings its libraries. The host gives the driver,
# which must be version 580 or later.
# hadolint ignore=DL3013
RUN case "$DEVICE" in \
        cpu) pip install --no-cache-dir -c constraints.txt --no-deps torch \
            --index-url https://download.pytorch.org/whl/cpu ;; \
        cuda) pip install --no-cache-dir -c constraints.txt torch ;; \
        *) echo "DEVICE is cpu or cuda, not $DEVICE" >&2; exit 1 ;; \
    esac

COPY pyproject.toml README.md ./
COPY conf conf
COPY flowgp flowgp
COPY deploy/*.sh deploy/*.py deploy/slurm.sbatch deploy/
COPY plugins plugins
# ray[default] adds the job server, through which KubeRay starts the sweep.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir -c constraints.txt ".[nuts,postgres]" "ray[default]"
COPY deploy/*.sh deploy/*.py /usr/local/bin/

# KubeRay runs `ray start` itself, so the image also turns telemetry off. The file keeps Ray
# from probing cloud metadata addresses.
RUN useradd --uid 1000 --create-home flowgp \
    && echo '{}' >/home/flowgp/ray_bootstrap_config.yaml \
    && install -d -o flowgp -g flowgp /data
ENV HOME=/home/flowgp \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/ \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_MODEL_CATALOG_URI=""

# GKE mounts the host's driver here, and leaves it to the image to look for it.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    PATH=$PATH:/usr/local/nvidia/bin

USER 1000:1000
WORKDIR /data
CMD ["flowgp", "--help"]
