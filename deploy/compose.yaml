# docker compose -f deploy/compose.yaml up                        the processor, for your front-end
# docker compose -f deploy/compose.yaml --profile simulated up    with the simulator as the front-end
#
# The containers share the host's network, so everything stays on its loopback.
name: onboard

x-common: &common
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    target: ${ONBOARD_TARGET:-cpu}
  network_mode: host
  init: true
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "5" }
  volumes:
    - runs:/data
    - cache:/cache

services:
  processor:
    <<: *common
    entrypoint:
      - /bin/sh
      - -c
      - exec onboard run --out "$$(date -u +%Y%m%dT%H%M%SZ)" --record-each-run "$$@"
      - onboard
    command:
      - --source=tcp://127.0.0.1:5555
      - --publish=tcp://127.0.0.1:5556
      - --display-address=8080
      - --metrics=9464
      - --log-format=json
      # - --record=flight.mcap    # each run gets a recording of its own
    # Healthy once the stages run. The first start compiles the kernels.
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - >-
          import http.client; page = http.client.HTTPConnection("127.0.0.1", 9464); page.request("GET", "/metrics");
          assert b"onboard_stage_load{" in page.getresponse().read()
      interval: 15s
      timeout: 5s
      start_period: 5m
    restart: unless-stopped
    stop_grace_period: 5m
    # With ONBOARD_TARGET=cuda:
    # gpus: all
    # or, on a Jetson:
    # runtime: nvidia

  simulator:
    <<: *common
    profiles: [simulated]
    entrypoint: [simulator]
    command: [fly, ku, --bind, "tcp://127.0.0.1:5555", --pace, real]

volumes:
  runs:
  cache:
