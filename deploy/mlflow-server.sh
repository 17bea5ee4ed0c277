#!/usr/bin/env bash
# Run an MLflow server on PostgreSQL, with MLflow's telemetry switched off.
#
#   PGHOST=... PGUSER=... PGPASSWORD=... mlflow-server.sh ARTIFACT_DIR [options of `mlflow server`]
#
# PostgreSQL's own variables name the database, so no URI or command line holds its password.
# The server has no login. It listens on loopback unless it is given --host, and then
# --allowed-hosts must list each NAME:PORT that clients call it by.
set -euo pipefail

artifacts=${1:?Give the folder for artifacts}
shift
: "${PGHOST:?Set PGHOST to the host of PostgreSQL}"

export MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI=
export MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false # several more processes, of no use to sweeps

exec mlflow server --backend-store-uri="postgresql+psycopg2:///${PGDATABASE:-mlflow}" \
  --artifacts-destination="$artifacts" "$@"
