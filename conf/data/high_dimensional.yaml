# A data set of experiment=flow_benchmark: more covariates than rows.
name: simulated
n: 150
d: 200
sparsity: 0.98
rho: 0.5
