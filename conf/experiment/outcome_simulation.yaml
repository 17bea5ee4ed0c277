# @package _global_
# The paper's simulation design with the other outcomes. Each likelihood draws its own kind of data.
defaults:
  - override /data: simulated

hydra:
  sweeper:
    params:
      data.n: 200
      data.d: 10,50
      data.sparsity: 0.9
      data.seed: range(100,104)  # the default recipe was tuned on seeds below 100
      prior: balanced,horseshoe
    grids:
      - model.likelihood: bernoulli,poisson,negative_binomial,student_t
        data.outputs: 1
      - model.likelihood: gaussian
        data.outputs: 3
