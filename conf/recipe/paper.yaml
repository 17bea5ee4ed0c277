# @package _global_
# Algorithm 1 of Knaus (2025), with the author's settings where the paper is silent.
defaults:
  - override /prior: triple_gamma

recipe: paper
flow:
  layers: 10
model:
  amplitude: tied
  scaling: paper
  amplitude_prior: lognormal
  noise_prior: exponential
  warp: none
  warp_covariates: false
  replicates: false
  slopes: false
train:
  steps: 3000
  draws: 10
  lr: 0.001
  weight_decay: 0.001
  last_layer: softplus
  schedule: constant
  anneal_from: 1.0
  guard: false
  antithetic: false
  gradient: total
  warm_start: false
  subsets: false
  precision: 64
  pilot_start: false
  swaps: false
  clip: null
