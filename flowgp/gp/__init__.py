"""The Gaussian process: kernels, marginal likelihoods with their gradients, and prediction.

All modules here use the same symbols:

    N      the number of training rows
    θ_j    covariate j's inverse squared lengthscale, so that r² = Σ θ_j (x_j − x'_j)²
    g      the kernel's profile: the correlation g(r²) of the function at two rows
    v      the amplitude, which is the function's prior variance
    σ²     the noise variance
    σ_b²   the variance of a random intercept that the rows of one unit share
    Z      the N × units matrix that indicates each row's unit
    w, p   the variance of the covariates' own `curves`, and how fast their wiggles fade
    γ      the slopes of the log noise variance, if the `noise` varies
    A      the target's covariance: v·g(r²) + any curves + diag(each row's noise) + σ_b²·ZZᵀ

A draw is one value of all parameters, and tensors are batched over draws along their first axis.
A slope is a derivative, and `d_name` is a gradient with respect to `name`.
"""
