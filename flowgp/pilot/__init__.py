"""The pilot, which chooses the model before the fit, by point estimates on a few hundred rows.

`search` compares `candidate` models by one criterion. The modules named after a part, such as
`warps` or `noise`, only propose candidates, and `plan` turns the winner into the fit's `Plan`.
"""
