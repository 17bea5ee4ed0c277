# A posterior of experiment=flow_benchmark: twice as many covariates as rows.
name: simulated
n: 100
d: 200
sparsity: 0.95
rho: 0.5
