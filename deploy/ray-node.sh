#!/usr/bin/env bash
# Run one Ray node in the foreground, with Ray's telemetry switched off.
#
#   RAY_ADDRESS=HOST:PORT RAY_AUTH_TOKEN=... ray-node.sh head|worker [options of `ray start`]
set -euo pipefail

role=${1:?Give the role: head or worker}
shift
address=${RAY_ADDRESS:?Set RAY_ADDRESS to the HOST:PORT of the head}
unset RAY_ADDRESS MLFLOW_TRACKING_URI # only the driver logs, so no node needs that password

# Ray needs the IP address to choose its interface. On the head, its name may also stand for a loopback
# address, which no worker could reach.
ip=$(getent ahostsv4 "${address%:*}" | awk '$1 !~ /^127\./ && !found++ {print $1}') || true
: "${ip:?${address%:*} has no address that other nodes can reach}"

case $role in
head) options=(--head --node-ip-address="$ip" --port="${address##*:}" --include-dashboard=false) ;;
worker) options=(--address="$ip:${address##*:}") ;;
*)
  echo "The role is head or worker, not $role." >&2
  exit 2
  ;;
esac

# Ray would count the whole machine. A fifth of a job's memory is left to Ray and the driver.
if cpus=${SLURM_CPUS_PER_TASK:-${SLURM_CPUS_ON_NODE:-}} && [[ -n $cpus ]]; then
  options+=(--num-cpus="$cpus")
  bytes=$((${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cpus))} * 2 ** 20))
  store=$((bytes < 10 ** 9 ? 10 ** 8 : bytes > 10 ** 11 ? 10 ** 10 : bytes / 10))
  ((bytes == 0)) || options+=(--memory=$((bytes * 8 / 10)) --object-store-memory="$store")
  # Without GPUs, Slurm unsets CUDA_VISIBLE_DEVICES, and Ray would count every card of the node.
  options+=(--num-gpus="${SLURM_GPUS_ON_NODE:-0}")
fi

export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
export MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI=
export RAY_AUTH_MODE=token

# Ray probes cloud metadata addresses at its start, unless its home has this file. So Ray gets a
# home of its own, and is told what it would have found in the user's.
folder=$(mktemp -d "${RAY_TMPDIR:-/tmp}/ray.XXXXXX")
echo '{}' >"$folder/ray_bootstrap_config.yaml"
if [[ -z ${RAY_AUTH_TOKEN:-} ]]; then
  export RAY_AUTH_TOKEN_PATH=${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}
fi
export FLOWGP_USER_HOME=$HOME PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local}

ray=(ray)
[[ -z ${FLOWGP_PYTHON:-} ]] || ray=("$FLOWGP_PYTHON" -P -m ray.scripts.scripts)

# Port 0 takes any free one, so that the nodes of several clusters can share a machine.
HOME=$folder exec "${ray[@]}" start --block --temp-dir="$folder" "${options[@]}" \
  --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "$@"
