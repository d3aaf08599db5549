# A trial on one machine: docker compose -f deploy/compose.yaml up --build
# Kafka is at 127.0.0.1:9092 with the topic `observations`, Prometheus at 127.0.0.1:9090,
# and Alertmanager at 127.0.0.1:9093.
name: streamhsmm

x-streamhsmm: &streamhsmm
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  stop_grace_period: 60s
  depends_on:
    input:
      condition: service_completed_successfully

services:
  kafka:
    image: apache/kafka:4.1.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 --list
      interval: 10s
      retries: 12

  input:
    image: apache/kafka:4.1.1
    command: >-
      /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092
      --create --if-not-exists --topic observations --partitions 8
    depends_on:
      kafka:
        condition: service_healthy

  worker:
    <<: *streamhsmm
    command:
      - serve
      - --bootstrap-servers=kafka:19092
      - --input=observations
      - --name=regimes
      - --emit=posteriors,forecasts,alarms,incidents
      - --listen=0.0.0.0:9464
    deploy:
      replicas: 2

  refit:
    <<: *streamhsmm
    command:
      - refit
      - --bootstrap-servers=kafka:19092
      - --input=observations
      - --name=regimes
      - --listen=0.0.0.0:9464
      - --every=600

  # The workers' incidents go to Alertmanager.
  notify:
    <<: *streamhsmm
    command:
      - notify
      - --bootstrap-servers=kafka:19092
      - --name=regimes
      - --alertmanager=http://alertmanager:9093
      - --listen=0.0.0.0:9464

  # So do those of a Prometheus query. Put your own in its place.
  watch:
    <<: *streamhsmm
    depends_on: [prometheus, alertmanager]
    init: true
    entrypoint: [sh, -c]
    command:
      - >-
        streamhsmm watch --prometheus=http://prometheus:9090 --name=observations_per_second
        --query='sum by (job) (rate(streamhsmm_observations_total[2m]))' --every=1m
        --emit=incidents --state=/var/lib/streamhsmm/watch.state --listen=0.0.0.0:9464
        | streamhsmm notify --alertmanager=http://alertmanager:9093
        --state=/var/lib/streamhsmm/notify.state --listen=0.0.0.0:9465
    volumes: ["watch:/var/lib/streamhsmm"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./alertmanager.yaml:/etc/alertmanager/alertmanager.yml:ro

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yaml:/etc/prometheus/alerts.yaml:ro

volumes:
  watch:
