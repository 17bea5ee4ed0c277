"""The priors of the inverse squared lengthscales θ, the amplitude and a linear mean."""
