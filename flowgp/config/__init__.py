"""The config: the schema of every key, the recipes, and their composition with Hydra."""
