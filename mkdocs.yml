site_name: lit_drl
site_description: Deep reinforcement learning as PyTorch Lightning modules
use_directory_urls: false # so that site/index.html works from a folder too
theme:
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: table
nav:
  - index.md
  - Start:
      - installing.md
      - getting-started.md
      - examples.md
      - choosing.md
      - from-stable-baselines3.md
  - Train:
      - environments.md
      - command-line.md
      - lightning.md
      - own-algorithm.md
      - memory.md
      - nested-spaces.md
      - several-agents.md
      - batched-simulators.md
      - not-learning.md
      - tuning.md
      - studies.md
      - scaling.md
  - Learn from data:
      - offline.md
      - datasets.md
  - Keep and use:
      - tracking.md
      - checkpoints.md
      - fine-tuning.md
      - agents.md
  - Reference:
      - algorithms.md
      - arguments.md
      - api.md
      - architecture.md
  - Results:
      - results.md
      - results-minutes.md
      - results-defaults.md
      - results-recipes.md
      - results-control.md
      - results-atari.md
      - results-memory.md
      - results-offline.md
      - results-paper.md
      - performance.md
