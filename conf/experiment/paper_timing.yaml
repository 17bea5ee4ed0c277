# @package _global_
# Figure 4 of Knaus (2025): the time of 100 iterations against N. Nothing here is meant to converge.
defaults:
  - override /data: simulated
  - override /recipe: paper

data:
  d: 25
  n_test: 0
train:
  steps: 100
  restarts: 1
  chains: 1
  warmup: 20
  max_time: 60

hydra:
  sweeper:
    params:
      data.seed: range(3)
      data.n: 100,250,500,1000
      method: flow,mean_field,max_likelihood,nuts
