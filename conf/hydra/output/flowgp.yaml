# @package hydra
# flowgp makes its own output folder, and keeps passwords out of it. Hydra writes nothing.
run:
  dir: .
sweep:
  dir: .
  subdir: .
job:
  name: flowgp
  num: 0
  id: "0"
