# Envoy with TLS, the service and Redis. The one file to edit is envoy/compose/cachew.hcl; see docs/compose.md.
name: cachew

x-confined: &confined
  user: "1000:1000"
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # Makes the secrets and the CA if they are missing, writes Envoy's config, and exits.
  setup:
    <<: *confined
    build: .
    entrypoint: [sh, /etc/cachew/setup.sh]
    network_mode: none
    env_file: &own-variables
      - { path: ./envoy/compose/.env, required: false }
    volumes:
      - ./envoy/compose:/etc/cachew:ro
      - secrets:/var/lib/cachew-secrets
      - envoy:/var/lib/cachew-envoy
      - redis:/var/lib/cachew-redis
      - ca:/var/lib/cachew-ca

  redis:
    <<: *confined
    image: redis:7.4-bookworm
    entrypoint: [sh, /etc/cachew/redis.sh]
    restart: unless-stopped
    depends_on:
      setup: { condition: service_completed_successfully }
    networks: [store]
    volumes:
      - ./envoy/compose:/etc/cachew:ro
      - secrets:/var/lib/cachew-secrets:ro
      - redis:/var/lib/cachew-redis
    healthcheck:
      test:
        - CMD-SHELL
        - REDISCLI_AUTH=$$(cat /var/lib/cachew-secrets/redis-password) redis-cli -p 6379 ping | grep -q PONG
      interval: 5s
      start_period: 2m

  cachew:
    <<: *confined
    build: .
    entrypoint: [tini, --, sh, /etc/cachew/with-secrets.sh, cachew]
    command: [serve]
    # It is part of the replica's name in Redis, which should outlast the container.
    hostname: cachew
    restart: unless-stopped
    # Longer than shutdown-timeout, so that clones under way finish.
    stop_grace_period: 150s
    depends_on:
      redis: { condition: service_healthy }
    env_file: *own-variables
    networks: [default, store]
    volumes:
      - ./envoy/compose:/etc/cachew:ro
      - secrets:/var/lib/cachew-secrets:ro
      - state:/var/lib/cachew
    healthcheck:
      test: [CMD, bash, /etc/cachew/ready.sh, "9002"]
      interval: 5s
      start_period: 2m

  # Keeps Envoy's config and certificates in step with cachew.hcl.
  envoy-config:
    <<: *confined
    build: .
    entrypoint: [tini, --, sh, /etc/cachew/with-secrets.sh, cachew]
    command: [envoy-config, --watch, --directory, /var/lib/cachew-envoy, --service-host=cachew, --egress, "0.0.0.0:443"]
    restart: unless-stopped
    network_mode: none
    depends_on:
      setup: { condition: service_completed_successfully }
    env_file: *own-variables
    environment: { CACHEW_STATE: /var/lib/cachew-envoy }
    volumes:
      - ./envoy/compose:/etc/cachew:ro
      - secrets:/var/lib/cachew-secrets:ro
      - envoy:/var/lib/cachew-envoy

  envoy:
    <<: *confined
    image: envoyproxy/envoy:v1.40.2
    # A connection to a listener that a reload has replaced ends after its request, for up to a day.
    entrypoint:
      &envoy [envoy, --disable-hot-restart, --log-level, warn, --drain-strategy, immediate, --drain-time-s, "86400"]
    command: [-c, /var/lib/cachew-envoy/envoy.json]
    restart: unless-stopped
    depends_on:
      cachew: { condition: service_healthy }
      envoy-config: { condition: service_started }
    ports:
      - "${CACHEW_PUBLISH:-127.0.0.1}:8443:8443"
      - "127.0.0.1:8080:8080"
    volumes:
      - ./envoy/compose:/etc/cachew:ro
      - envoy:/var/lib/cachew-envoy:ro
    healthcheck:
      test: [CMD, bash, /etc/cachew/ready.sh, "8080"]
      interval: 5s
      start_period: 30s

  # Answers for the listed hosts under their own names. It needs strategy proxy.
  egress:
    <<: *confined
    profiles: [egress]
    image: envoyproxy/envoy:v1.40.2
    entrypoint: *envoy
    command: [-c, /var/lib/cachew-envoy/egress.json]
    restart: unless-stopped
    sysctls: { net.ipv4.ip_unprivileged_port_start: 0 }
    depends_on:
      cachew: { condition: service_healthy }
      envoy-config: { condition: service_started }
    networks: [default, jobs]
    volumes:
      - envoy:/var/lib/cachew-envoy:ro
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/127.0.0.1/443"]
      interval: 5s
      start_period: 30s

  # An example of a runner: docker compose --profile egress run job
  job:
    profiles: [job]
    image: buildpack-deps:bookworm-scm
    entrypoint: [git, clone, --depth=1, "https://github.com/git/git.git", /tmp/git]
    depends_on:
      egress: { condition: service_healthy }
    # Not the default network, where it could reach the hook.
    networks: [jobs]
    # A link's name holds in this container alone. As a network alias, the egress would resolve it to itself.
    links: ["egress:github.com"]
    environment:
      SSL_CERT_FILE: /var/lib/cachew-ca/bundle.pem
      GIT_SSL_CAINFO: /var/lib/cachew-ca/bundle.pem
      CURL_CA_BUNDLE: /var/lib/cachew-ca/bundle.pem
      NODE_EXTRA_CA_CERTS: /var/lib/cachew-ca/bundle.pem
      REQUESTS_CA_BUNDLE: /var/lib/cachew-ca/bundle.pem
      CARGO_HTTP_CAINFO: /var/lib/cachew-ca/bundle.pem
      JAVA_TOOL_OPTIONS: -Djavax.net.ssl.trustStore=/var/lib/cachew-ca/truststore.jks -Djavax.net.ssl.trustStoreType=JKS
    volumes:
      - ca:/var/lib/cachew-ca:ro

networks:
  jobs:
  store:
    internal: true

volumes:
  ca:
  secrets:
  envoy:
  redis:
  state:
