# docker compose -f deploy/compose.yaml up --build
# The dashboard is on port 8000, Prometheus on 9090 and Grafana on 3000, all on loopback only.
name: spdstream

x-spdstream: &spdstream
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  depends_on:
    kafka:
      condition: service_healthy

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: 24
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 10s
      timeout: 15s
      retries: 12

  learner:
    <<: *spdstream
    command: [run, --kafka, "kafka:9092", --dead-letter-topic, transitions-dead-letters, --gamma, "0.97"]
    environment:
      SPDSTREAM_TOKEN: ${SPDSTREAM_TOKEN:-}
      # The one to give to applications.
      SPDSTREAM_CLIENT_TOKEN: ${SPDSTREAM_CLIENT_TOKEN:-}
      # A volume has no size of its own, so the ledger could fill the host's disk.
      SPDSTREAM_MAX_LEDGER_BYTES: ${SPDSTREAM_MAX_LEDGER_BYTES:-5000000000}
    mem_reservation: 2g
    mem_limit: 3g
    stop_grace_period: 60s
    ports:
      - 127.0.0.1:8000:8000
    volumes:
      - state:/var/lib/spdstream

  simulator:
    <<: *spdstream
    command: [simulate, --kafka, "kafka:9092", --transitions, "0", --rate, "500"]
    healthcheck:
      disable: true

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/spdstream.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/spdstream.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/spdstream.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/spdstream.json:ro

volumes:
  kafka:
  state:
