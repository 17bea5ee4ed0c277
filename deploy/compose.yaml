# MLflow on PostgreSQL and a Ray cluster, on one machine. See docs/clusters.md.
#
# POSTGRES_PASSWORD and RAY_AUTH_TOKEN have no defaults: put them in deploy/.env.
# The only published port is MLflow's, on the host's loopback.
name: flowgp

x-flowgp: &flowgp
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped

x-ray-environment: &ray-environment
  RAY_ADDRESS: head:6379
  RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?Set RAY_AUTH_TOKEN in deploy/.env}

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_DB: mlflow
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in deploy/.env}
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=mlflow]
      interval: 5s
      retries: 20
    volumes: ["postgres:/var/lib/postgresql/data"]
    networks: [database]

  mlflow:
    <<: *flowgp
    command:
      - mlflow-server.sh
      - /data
      - --host=0.0.0.0
      - --allowed-hosts=mlflow:5000,localhost:*,127.0.0.1:*
    environment:
      PGHOST: postgres
      PGUSER: mlflow
      PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in deploy/.env}
    healthcheck:
      # Not /health, which answers to any host name and without the database.
      test:
        - CMD
        - python
        - -c
        - import sys, urllib.request; urllib.request.urlopen(sys.argv[1])
        - http://mlflow:5000/api/2.0/mlflow/experiments/get?experiment_id=0
      interval: 5s
      retries: 40
    depends_on:
      postgres: {condition: service_healthy}
    ports: ["127.0.0.1:${MLFLOW_UI_PORT:-5000}:5000"]
    volumes: ["artifacts:/data"]
    networks: [database, cluster, ui]

  head: # runs the driver and holds the results; the workers run the trials
    <<: *flowgp
    command: [ray-node.sh, head, --num-cpus=0, --object-store-memory=1000000000]
    environment:
      <<: *ray-environment
      MLFLOW_TRACKING_URI: http://mlflow:5000
    depends_on:
      mlflow: {condition: service_healthy}
    shm_size: 2gb
    volumes: ["results:/data"]
    networks: [cluster]

  worker:
    <<: *flowgp
    command: [ray-node.sh, worker, --object-store-memory=1000000000]
    environment: *ray-environment
    depends_on: [head]
    shm_size: 2gb
    networks: [cluster]

networks:
  database: {internal: true}
  cluster: {internal: true}
  ui: {} # Docker publishes no port from an internal network

volumes:
  postgres: {}
  artifacts: {}
  results: {}
