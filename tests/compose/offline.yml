# Laid over docker-compose.yml by the tests: the base image holds all that a build installs.
services:
  broker:
    build:
      network: none
  agent:
    build:
      network: none
