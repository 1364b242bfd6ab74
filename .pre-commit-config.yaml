# The hooks run the tools that `make lint` installs, so they need no network and use the versions in constraints.txt.
# They look in .venv, and then on PATH.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .ci/tool ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .ci/tool ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .ci/tool mypy
        language: system
        files: (\.py|^pyproject\.toml)$
        pass_filenames: false
      - id: lint-imports
        name: import layers
        entry: .ci/tool lint-imports
        language: system
        files: (\.py|^pyproject\.toml)$
        pass_filenames: false
