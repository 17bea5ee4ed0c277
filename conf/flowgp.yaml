# `schema` and the groups data, prior, kernel and flow need no files. They come from the classes in
# flowgp/config and from the constructors of the installed plugins. data/ holds presets.
defaults:
  - schema
  - data: diabetes
  - prior: balanced
  - kernel: se
  - flow: sylvester
  - cluster: local
  - recipe: default
  - optional hydra/recipe_flow: ${recipe}_${flow}  # there, so that --help does not offer it
  - experiment: null
  - _self_
