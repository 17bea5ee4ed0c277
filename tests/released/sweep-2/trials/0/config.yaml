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
  rank: 64
  reflections: 1
  init: identity
model:
  likelihood: gaussian
  positive_class: null
  amplitude: free
  scaling: standard
  amplitude_prior: wide
  noise_prior: wide
  noise_rate: 10.0
  warp: auto
  warp_covariates: true
  replicates: true
  merge_spellings: true
  durations: true
  mean: zero
  mean_columns: []
  process: gaussian
  inducing_points: null
  threshold: null
  slopes: true
  draws: 32
  predictive_draws: null
train:
  steps: 120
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
  gradient: path
  warm_start: true
  subsets: true
  pilot_start: true
  swaps: true
  evidence_steps: 0
  clip: 2.0
  weight_decay: 0.0
  precision: auto
  accelerator: auto
  devices: 1
  checkpoint_seconds: 0.01
  restarts: 10
  chains: 2
  warmup: 300
seed: 0
data:
  name: study:make
  seed: 0
  n: 25
metrics:
- study:mae
callbacks: {}
cluster:
  name: local
  address: null
  cpus_per_trial: null
  gpus_per_trial: null
  max_concurrent: null
  retries: 2
  timeout: null
  fail_fast: false
  wait_for_nodes: false
  nodes: 1
  cpus_per_node: null
  gpus_per_node: null
  memory: null
  time: null
  partition: null
  account: null
  sbatch: null
  wait: false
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
  metric: lpds
  mode: null
output_dir: null
dry_run: false
