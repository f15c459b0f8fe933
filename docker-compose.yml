# Mosquitto, and a swarm with one container per agent. See docs/compose.md.
#
#   docker compose up
#   AGENTS=12 docker compose up
#   MERGECAST_MULTICAST=239.255.77.1:7701 docker compose up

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

  agent:
    build:
      context: .
      target: agent
      args: *base
    cap_drop: [ALL]
    # As process 1, an agent that is still starting would ignore `stop`.
    init: true
    depends_on:
      broker:
        condition: service_healthy
    deploy:
      replicas: ${AGENTS:-5}
    environment:
      AGENTS: ${AGENTS:-5}
      MERGECAST_BROKER: mqtt://broker:1883
      MERGECAST_SWARM: compose
      # These are passed on from the shell, if it sets them.
      MEBIBYTES:
      MERGECAST_JSON:
      MERGECAST_MULTICAST:
      MERGECAST_PEER_TIMEOUT:
      MERGECAST_RATE:
      MERGECAST_STAY:
      MERGECAST_TIMEOUT:
