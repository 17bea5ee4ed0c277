# A data set of experiment=flow_benchmark: few covariates, strongly correlated.
name: simulated
n: 100
d: 10
sparsity: 0.5
rho: 0.9
