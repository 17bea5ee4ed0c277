# @package _global_
# What `make sweep` runs: two priors and four flows on the diabetes table.
hydra:
  sweeper:
    params:
      prior: balanced,horseshoe
      flow: sylvester,planar,radial,iaf
