# `python run.py docs` serves this site. docs/_hooks.py adds the home page and the API reference.
site_name: megjax
site_description: Equilibria of differentiable games in JAX
site_dir: build/site
strict: true
# Links name files, so that the built site also opens from the disk, though without search.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/_hooks.py]
watch: [README.md, megjax]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# A page that is not listed here goes to the end of the guide.
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/adversary.md
      - tutorials/market.md
      - tutorials/gan.md
      - tutorials/sweep.md
      - tutorials/self-play.md
  - Guide:
      - solving.md
      - choosing.md
      - units.md
      - constraints.md
      - kl.md
      - small-games.md
      - warm-starts.md
      - gradients.md
      - nash.md
      - troubleshooting.md
      - jax.md
      - auto-meg.md
      - training.md
      - constrained-training.md
      - oscillation.md
      - optimizer-state.md
      - sweeps.md
      - sweep-data.md
      - searching.md
      - long-sweeps.md
      - plots.md
      - games.md
  - Mathematics:
      - method.md
      - self-tuning.md
      - theory.md
      - corrections.md
  - Reference:
      - All names: api.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/counts.md
      - benchmarks/reliability.md
      - benchmarks/constraints.md
      - benchmarks/speed.md
      - benchmarks/optimizers.md
      - benchmarks/searches.md
  - Project:
      - changelog.md
      - contributing.md
      - development.md
      - Licence: licence.md

theme:
  name: material
  font: false # Web fonts would need a network.
  icon:
    logo: material/rotate-orbit
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light colours}

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search:
      # Underscores and dots split words too, so that "nash" finds `megjax.check_nash`.
      separator: '[\s\-_.,:()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/_hooks.py:AsUsersSeeIt"]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
