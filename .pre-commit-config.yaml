# The checks of .ci/run but for the tests. They need the extra `lint` in the active environment.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import contract
        entry: .ci/lint
        language: script
        types_or: [python, toml]
        pass_filenames: false
