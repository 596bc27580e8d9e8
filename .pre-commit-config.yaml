# The hooks use the tools in .venv, so that they are the same releases as in `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^wpcn_jax/
        pass_filenames: false
      - id: import-rules
        name: import rules
        entry: .venv/bin/lint-imports --no-cache
        language: system
        files: ^wpcn_jax/
        pass_filenames: false
