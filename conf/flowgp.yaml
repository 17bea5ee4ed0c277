# `schema` and the groups data, prior, kernel, flow and recipe have no files: flowgp/config/catalog.py
# makes them from the schema, the plugins' constructors and flowgp/config/recipes.py.
# data/ holds only presets.
defaults:
  - schema
  - data: diabetes
  - prior: balanced
  - kernel: se
  - flow: sylvester
  - cluster: local
  - recipe: default
  # What a recipe sets for one flow alone. Users do not choose it, so it is under hydra/.
  - optional hydra/recipe_flow: ${recipe}_${flow}
  - experiment: null
  - _self_
