# @package _global_
# Section 4 of Knaus (2025): 2,700 data sets and five methods. This needs a cluster.
defaults:
  - override /data: simulated
  - override /recipe: paper

model:
  draws: 200  # kept per trial; the default would take five times the disk

hydra:
  sweeper:
    params:
      data.rho: 0.5,0.9
      data.d: 10,50,200
      data.sparsity: 0.5,0.7,0.9
      data.seed: range(50)
      method: max_likelihood,mean_field,flow
      prior: horseshoe,triple_gamma
    grids:
      - data.n: 100,500
      - data.n: 2500
        train.draws: 2
