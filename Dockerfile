# Any Debian image with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm


FROM ${BASE_IMAGE} AS broker
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive \
        apt-get install --yes --no-install-recommends mosquitto mosquitto-clients \
    && rm -rf /var/lib/apt/lists/*
COPY --chown=mosquitto broker/compose.conf /etc/mosquitto/mosquitto.conf
COPY --chown=mosquitto broker/mosquitto.conf /etc/mosquitto/conf.d/mergecast.conf
USER mosquitto
CMD ["/usr/sbin/mosquitto", "-c", "/etc/mosquitto/mosquitto.conf"]


FROM ${BASE_IMAGE} AS agent
ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 \
    OPENBLAS_NUM_THREADS=1

# Dependencies come first, so that a change to the source does not install them again.
COPY pyproject.toml constraints.txt /opt/source/
RUN cd /opt/source \
    && python3 -m venv /opt/venv \
    && python3 -c 'import sys, tomllib; \
print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
        <pyproject.toml >requirements.txt \
    && pip install --constraint constraints.txt --requirement requirements.txt

# A replica reads its number from its name in DNS, which its own line in /etc/hosts would hide.
COPY . /opt/source/
RUN pip install --no-deps /opt/source \
    && chmod -R a+rX /opt/source \
    && sed -i 's/^hosts:.*/hosts: dns files/' /etc/nsswitch.conf \
    && useradd --uid 1000 --create-home --home-dir /home/agent --skel /dev/null agent
USER agent
WORKDIR /home/agent
CMD ["python3", "/opt/source/examples/replica.py"]
