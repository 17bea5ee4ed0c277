# @package _global_
# What `make sweep` runs: how close four approximations come to the posterior of the diabetes table.
hydra:
  sweeper:
    params:
      data.seed: range(8)
      flow: sylvester,iaf
    baselines:
      - flow.layers: 0
      - method: mean_field
