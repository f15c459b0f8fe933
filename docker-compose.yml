# Mosquitto, a swarm with one container per agent, and its live page. See docs/compose.md.
#
#   docker compose up        then open http://127.0.0.1:8080
#   AGENTS=12 docker compose up
#   MERGECAST_MULTICAST= docker compose up        all data through the broker

services:
  broker:
    build:
      context: .
      target: broker
      # Compose 1 would pass an unset variable on as empty, in place of the Dockerfile's default.
      args: &base
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim-bookworm}
    cap_drop: [ALL]
    # This is not in the Dockerfile, because Podman's default image format would drop it.
    healthcheck:
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -t, health, -E]
      interval: 2s
      timeout: 5s
      retries: 10

  # It narrates the swarm and serves the page. The swarm would run just the same without it.
  watch:
    build: &mergecast
      context: .
      target: agent
      args: *base
    cap_drop: [ALL]
    init: true
    depends_on:
      broker:
        condition: service_healthy
    # The port is the same inside, so that the address which it prints is the one to open.
    command: mergecast watch --broker mqtt://broker:1883 --swarm compose --web 0.0.0.0:${WEB_PORT:-8080}
    ports:
      - 127.0.0.1:${WEB_PORT:-8080}:${WEB_PORT:-8080}
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - >-
          exec 3<>/dev/tcp/127.0.0.1/${WEB_PORT:-8080}
          && printf 'GET /ready HTTP/1.0\r\nHost: localhost\r\n\r\n' >&3
          && grep -q ' 200 ' <&3
      interval: 1s
      timeout: 5s
      retries: 60

  agent:
    build: *mergecast
    cap_drop: [ALL]
    # As process 1, an agent that is still starting would ignore `stop`.
    init: true
    # Merges are not retained, so the page has to be listening before the first.
    depends_on:
      watch:
        condition: service_healthy
    deploy:
      replicas: ${AGENTS:-5}
    environment:
      AGENTS: ${AGENTS:-5}
      MERGECAST_BROKER: mqtt://broker:1883
      MERGECAST_SWARM: compose
      # Where this does not arrive, the agents turn to the broker by themselves.
      MERGECAST_MULTICAST: ${MERGECAST_MULTICAST-239.255.77.1:7701}
      # These are passed on from the shell, if it sets them.
      MEBIBYTES:
      MERGECAST_JSON:
      MERGECAST_PEER_TIMEOUT:
      MERGECAST_RATE:
      MERGECAST_STAY:
      MERGECAST_TIMEOUT:
      VERBOSE:
