# @package _global_
# A slice of paper_simulation at N = 100, with flowgp's default recipe beside the paper's methods.
defaults:
  - override /data: simulated

hydra:
  sweeper:
    params:
      data.n: 100
      data.rho: 0.5,0.9
      data.d: 10,50,200
      data.sparsity: 0.9
      data.seed: range(100,104)  # the default recipe was tuned on seeds below 100
    grids:
      - recipe: paper
        method: max_likelihood,mean_field,flow
        prior: horseshoe,triple_gamma
      - recipe: default
