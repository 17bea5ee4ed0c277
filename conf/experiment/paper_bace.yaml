# @package _global_
# Section 5 of Knaus (2025): ten-fold cross-validation on BACE, here under the default recipe.
# The paper's own is: recipe=paper train.steps=5000 prior=horseshoe,triple_gamma
defaults:
  - override /data: bace

data:
  folds: 10

hydra:
  sweeper:
    params:
      method: flow,mean_field,max_likelihood
      data.fold: range(10)
