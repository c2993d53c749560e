# Three ebbd nodes on three NATS servers, reachable from this machine alone. See ../operations.md.
name: ebbd

x-nats: &nats
  image: nats:2.15.1
  restart: unless-stopped
  # NATS parses a variable as it does its own file, so the inner quotes keep a password from being read as a number.
  environment:
    PASSWORD: '"${NATS_PASSWORD:?set it to letters and digits}"'
    ROUTES: >-
      ["nats://route:${NATS_PASSWORD}@nats1:6222",
      "nats://route:${NATS_PASSWORD}@nats2:6222",
      "nats://route:${NATS_PASSWORD}@nats3:6222"]

x-node: &node
  build: ../..
  init: true
  restart: unless-stopped
  # A stopping node first hands its keys to the others.
  stop_grace_period: 1m
  depends_on: [nats1, nats2, nats3]
  environment:
    EBBD_PASSWORD: ${EBBD_PASSWORD:?set it to the password for clients}
    EBBD_NATS: "nats://ebbd:${NATS_PASSWORD}@nats1:4222,nats://nats2:4222,nats://nats3:4222"
    EBBD_NO_CREATE_CLUSTER: ${EBBD_NO_CREATE_CLUSTER:-false}

services:
  nats1:
    <<: *nats
    command: [--config, /etc/nats/nats.conf, --name, nats1]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats1:/data"]
  nats2:
    <<: *nats
    command: [--config, /etc/nats/nats.conf, --name, nats2]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats2:/data"]
  nats3:
    <<: *nats
    command: [--config, /etc/nats/nats.conf, --name, nats3]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats3:/data"]

  # Each node announces its published port, since that is where clients are redirected to.
  ebbd1:
    <<: *node
    command: [serve, --announce, "127.0.0.1:6391"]
    ports: ["127.0.0.1:6391:6389"]
  ebbd2:
    <<: *node
    command: [serve, --announce, "127.0.0.1:6392"]
    ports: ["127.0.0.1:6392:6389"]
  ebbd3:
    <<: *node
    command: [serve, --announce, "127.0.0.1:6393"]
    ports: ["127.0.0.1:6393:6389"]

volumes:
  nats1:
  nats2:
  nats3:
