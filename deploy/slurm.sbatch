#!/usr/bin/env bash
# Start Ray on every node of a Slurm allocation and run a sweep on it. A requeued job resumes.
#
#   sbatch [--nodes=8 --gpus-per-node=2 ...] deploy/slurm.sbatch OUTPUT_DIR [overrides]
#
# Submit from the repository's root, or set FLOWGP_DEPLOY to this folder, with flowgp on PATH.
#
#SBATCH --job-name=flowgp
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -euo pipefail

: "${1:?Give the output folder, then the overrides}"
deploy=${FLOWGP_DEPLOY:-$SLURM_SUBMIT_DIR/deploy} # Slurm runs a copy of this file
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")

# This script runs on the first node. Each start of the job gets a token of its own.
export RAY_ADDRESS=${nodes[0]}:$((20000 + SLURM_JOB_ID % 10000)) RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN

# Ray would count the whole machine. A fifth of the memory is left to Ray and the driver.
share=(--num-cpus="$SLURM_CPUS_PER_TASK")
if ((${SLURM_MEM_PER_NODE:-0})); then
  bytes=$((SLURM_MEM_PER_NODE * 2 ** 20))
  share+=(--memory=$((bytes * 8 / 10)) --object-store-memory=$((bytes / 10)))
fi

steps=() child='' signal=''
trap 'kill "${steps[@]}" 2>/dev/null || true; wait' EXIT
trap 'signal=TERM; kill "$child" 2>/dev/null || true' TERM # cancelled or preempted
trap 'signal=USR1; kill "$child" 2>/dev/null || true' USR1 # the time limit is near

# Run a command to its end. Bash takes signals only while it waits, and a signal ends the wait.
attend() {
  [[ -z $signal ]] || return 143
  "$@" &
  child=$!
  while kill -0 "$child" 2>/dev/null; do wait "$child" || true; done
  wait "$child"
}

role='head'
for node in "${nodes[@]}"; do
  srun --nodes=1 --ntasks=1 --nodelist="$node" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    --export=ALL "$deploy/ray-node.sh" "$role" "${share[@]}" &
  steps+=($!)
  role='worker'
done

code=0
attend "$deploy/wait-for-nodes.py" "${#nodes[@]}" && attend "$deploy/sweep.sh" "$@" || code=$?
if [[ $signal == USR1 && $code != 0 ]]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
