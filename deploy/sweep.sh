#!/usr/bin/env bash
# Start a sweep on the Ray cluster at RAY_ADDRESS, or finish the one that OUTPUT_DIR holds.
# So a job that a scheduler runs again goes on where it stopped.
#
#   sweep.sh OUTPUT_DIR [overrides]
#   sweep.sh --resume OUTPUT_DIR [settings for `flowgp resume`]
set -euo pipefail

flowgp=(flowgp)
[[ -z ${FLOWGP_PYTHON:-} ]] || flowgp=("$FLOWGP_PYTHON" -P -m flowgp)
here=(cluster=existing cluster.address=null)

output=${1:?Give the output folder, then the overrides}
shift
if [[ $output == --resume ]]; then
  exec "${flowgp[@]}" resume "$@" "${here[@]}"
elif [[ -f $output/run.json ]]; then
  echo "Resuming the sweep in $output, with the overrides that it was started with." >&2
  exec "${flowgp[@]}" resume "$output" "${here[@]}"
fi
exec "${flowgp[@]}" -m cluster=existing "output_dir='${output//\'/\\\'}'" "$@"
