# `pre-commit install` makes Git run the linters before each commit. They come from the
# project's own environment, so they are the same as in CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: Ruff, import-linter and mypy
        entry: make lint
        language: system
        # The rules on imports and on types need the whole package.
        pass_filenames: false
        types_or: [python, markdown, toml]
