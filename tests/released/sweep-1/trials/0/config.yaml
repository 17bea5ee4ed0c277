recipe: default
method: flow
prior:
  name: balanced
  a: 0.25
  c: 2.0
  tau: null
kernel:
  name: se
flow:
  name: sylvester
  layers: 2
  rank: 16
  reflections: null
  init: identity
model:
  amplitude: free
  scaling: standard
  noise_rate: 10.0
  mean: zero
  mean_columns: []
  process: gaussian
  inducing_points: null
  threshold: null
  draws: 32
  predictive_draws: null
train:
  steps: 60
  max_steps: 3000
  max_time: null
  draws: null
  lr: 0.005
  last_layer: marginals
  last_layer_speed: 20.0
  schedule: cosine
  anneal_from: 0.2
  guard: true
  antithetic: true
  clip: 2.0
  weight_decay: 0.0
  precision: 64
  accelerator: auto
  devices: 1
  checkpoint_seconds: 10.0
  restarts: 10
  chains: 2
  warmup: 300
seed: 0
data:
  name: simulated
  n: 15
  d: 2
  sparsity: 0.5
  rho: 0.5
  n_test: 10
  seed: 0
cluster:
  name: local
  address: null
  cpus_per_trial: null
  gpus_per_trial: null
  max_concurrent: null
  retries: 2
  wait_for_nodes: false
tracking:
  enabled: false
  uri: null
  experiment: flowgp
  log_model: null
search:
  samples: null
  validation_fraction: 0.25
  asha: false
  grace_steps: 100
output_dir: null
dry_run: false
