#!/usr/bin/env bash
# Start a sweep on the Ray cluster at RAY_ADDRESS, or finish the one that OUTPUT_DIR holds.
# So a job that a scheduler runs again goes on where it stopped.
#
#   sweep.sh OUTPUT_DIR [overrides]
set -euo pipefail

output=${1:?Give the output folder, then the overrides}
shift
if [[ -f $output/run.json ]]; then
  echo "Resuming the sweep in $output, with the overrides that it was started with." >&2
  exec flowgp resume "$output" cluster=existing cluster.address=null
fi
exec flowgp -m cluster=existing "output_dir='${output//\'/\\\'}'" "$@"
