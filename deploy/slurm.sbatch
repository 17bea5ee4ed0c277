#!/usr/bin/env bash
# Start Ray on every node of a Slurm allocation and run a sweep on it. A requeued job resumes.
#
#   sbatch [--nodes=8 --gpus-per-node=2 ...] deploy/slurm.sbatch OUTPUT_DIR [overrides]
#
# Submit from the repository's root, or set FLOWGP_DEPLOY to this folder, with flowgp on PATH.
# `flowgp -m cluster=slurm` submits this file too, with its own options instead of these.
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

# Ray's own output is kept out of the job's log. That ends with the results, and any error.
scratch=$(mktemp -d)
touch "$scratch/lost" "$scratch/notes"
steps=() child='' signal='' code=1
# shellcheck disable=SC2317 # the trap calls it
finish() {
  [[ ! -s $scratch/head ]] || kill -KILL -- "-$(<"$scratch/head")" 2>/dev/null || true
  kill "${steps[@]}" 2>/dev/null || true
  wait
  cat "$scratch/results" 2>/dev/null || true
  if [[ $code != 0 ]]; then
    cat "$scratch/lost" >&2
    sed -n '/^\(Error: \|Traceback \)/,$p' "$scratch/notes" >&2
  fi
  rm -rf "$scratch"
}
trap finish EXIT
trap 'signal=TERM; kill "$child" 2>/dev/null || true' TERM # cancelled or preempted
trap 'signal=USR1; kill "$child" 2>/dev/null || true' USR1 # the time limit is near

alive() { kill -0 "$1" 2>/dev/null; }

# Run a command, and stop it if Ray's head dies. Bash handles signals only while it waits.
attend() {
  [[ -z $signal ]] || return 143
  "$@" &
  child=$!
  while alive "$child"; do
    alive "${steps[0]}" || kill "$child" 2>/dev/null || true
    sleep 0.5 &
    wait $! || true
  done
  wait "$child"
}

# Show the driver's progress, also while it is being stopped, and keep a copy.
# shellcheck disable=SC2317 # a redirection calls it
relay() {
  trap '' TERM INT
  tee "$scratch/notes" >&2
}

# Say why Ray has ended on a node. The sweep survives the loss of any node but the first.
report_lost_nodes() {
  for k in "${!steps[@]}"; do
    if [[ -z $signal && -f $scratch/$k ]] && ! alive "${steps[k]}"; then
      { echo "Ray has ended on ${nodes[k]}:" && tail -n 15 "$scratch/$k"; } | tee -a "$scratch/lost" >&2
      rm "$scratch/$k"
    fi
  done
}

share=--cpu-bind=none # a whole node
[[ -z ${SLURM_CPUS_PER_TASK:-} ]] || share=--cpus-per-task=$SLURM_CPUS_PER_TASK
python=${FLOWGP_PYTHON:-python3}
node=("$python" "$deploy/shielded.py" "$scratch/head" bash "$deploy/ray-node.sh" head)
for k in "${!nodes[@]}"; do
  srun --nodes=1 --ntasks=1 --nodelist="${nodes[k]}" "$share" --export=ALL \
    "${node[@]}" >"$scratch/$k" 2>&1 &
  steps+=($!)
  node=(bash "$deploy/ray-node.sh" worker)
done

echo "Starting Ray on $SLURM_JOB_NODELIST." >&2
attend "$python" "$deploy/wait-for-nodes.py" --seconds=120 "${#nodes[@]}" || true
report_lost_nodes
if [[ -n $signal ]] || alive "${steps[0]}"; then
  code=0
  attend bash "$deploy/sweep.sh" "$@" >"$scratch/results" 2> >(relay) || code=$?
  report_lost_nodes
fi
if [[ $signal == USR1 && $code != 0 ]]; then
  echo "The time limit is near, so the job goes back into the queue." >&2
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
