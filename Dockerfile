# The image for jobs/cronjob.yaml: `docker build -t dask-dclbm .`
# jobs/check_image.py runs these steps without a container engine. It needs all paths in /opt/dclbm.
FROM python:3.11-slim

ARG EXTRAS=s3
# Kernels serve only the processor that they were compiled for, and a pod may land on any node. So
# they are compiled for a family: this one has AVX2. For older processors or ARM, give CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" PATH=/opt/dclbm/venv/bin:$PATH

COPY pyproject.toml README.md /opt/dclbm/source/
COPY dask_dclbm /opt/dclbm/source/dask_dclbm
RUN python3 -m venv /opt/dclbm/venv \
    && /opt/dclbm/venv/bin/pip install --no-cache-dir "/opt/dclbm/source[$EXTRAS]" \
    && rm -r /opt/dclbm/source

# The kernels are kept beside the installed package, where any user can read them.
COPY jobs/compile_kernels.sh /opt/dclbm/
RUN sh /opt/dclbm/compile_kernels.sh

# A number, so that Kubernetes can tell that it is not root. It owns nothing in the image.
USER 10001:10001
ENV HOME=/tmp
ENTRYPOINT ["dclbm"]
CMD ["--help"]
