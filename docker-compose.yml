# A broker, an endless simulated stream and the daemon. See docs/kafka.md.
#
#   docker compose up --build --scale daemon=3
#   docker compose port daemon 8080      # the address of the report
#   docker compose --profile registry up --build     # also a schema registry, and a second stream in Avro

services:
  kafka:
    image: apache/kafka:4.1.1
    ports:
      - "127.0.0.1:9092:9092"
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_RETENTION_HOURS: 24
    healthcheck:
      test: ["CMD", "/opt/kafka/bin/kafka-topics.sh", "--bootstrap-server", "kafka:19092", "--list"]
      interval: 10s
      timeout: 20s
      retries: 12

  # Sends no rows, but creates the topic, which the daemon will not do.
  topic:
    build: .
    command: ["produce", "--simulate", "1", "--rows", "0", "--partitions", "3"]
    environment: &connection
      IBOSS_BOOTSTRAP_SERVERS: kafka:19092
      IBOSS_TOPIC: events
    depends_on:
      kafka:
        condition: service_healthy

  producer:
    build: .
    command: ["produce", "--simulate", "1", "--p", "5", "--rate", "1000"]
    environment: *connection
    depends_on: &after-topic
      topic:
        condition: service_completed_successfully

  daemon:
    build: .
    # Inside the container it listens on all interfaces. `ports` decides who can reach it.
    # It serves no raw row, unless you add --http-rows.
    command: ["consume", "--target", "y", "--features", "z1,z2,z3,z4,z5", "--http", "0.0.0.0:8080"]
    environment: &with-registry
      <<: *connection
      IBOSS_SCHEMA_REGISTRY: http://registry:8081 # asked only once a message names a schema
    depends_on: *after-topic
    ports:
      - "127.0.0.1::8080" # a free port for each replica
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:8080/healthz')"]
      interval: 10s
      timeout: 10s
      start_period: 60s
    restart: on-failure
    stop_grace_period: 45s

  registry:
    profiles: [registry]
    image: confluentinc/cp-schema-registry:8.0.0
    ports:
      - "127.0.0.1:8081:8081"
    environment:
      SCHEMA_REGISTRY_HOST_NAME: registry
      SCHEMA_REGISTRY_LISTENERS: http://0.0.0.0:8081
      SCHEMA_REGISTRY_KAFKASTORE_BOOTSTRAP_SERVERS: kafka:19092
    depends_on:
      kafka:
        condition: service_healthy

  avro-producer:
    profiles: [registry]
    build: .
    command: ["produce", "--simulate", "1", "--p", "5", "--seed", "1", "--rate", "1000", "--value-format", "avro"]
    environment: *with-registry
    depends_on:
      <<: *after-topic
      registry:
        condition: service_started
    restart: on-failure # until the registry answers; no row is sent before then
