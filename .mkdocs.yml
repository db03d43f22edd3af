# The docs as a site:  mkdocs serve -f .mkdocs.yml
site_name: manilr
site_description: Low-rank matrix recovery on manifolds
strict: true
use_directory_urls: false # so that the built site can be read from a folder

nav:
  - index.md
  - choosing.md
  - Jobs:
      - completion.md
      - robust.md
      - recommender.md
      - clicks.md
      - tables.md
      - series.md
      - pictures.md
      - clustering.md
      - semidefinite.md
      - scale.md
  - Command line:
      - command-line.md
      - files.md
  - Methods:
      - problems.md
      - losses.md
      - constraints.md
      - extending.md
      - papers.md
  - Project:
      - performance.md
      - limits.md
      - architecture.md
      - contributing.md
  - api.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # no requests to a font server
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  search: {}
  mkdocstrings:
    handlers:
      python:
        paths: [src]
        options:
          docstring_style: numpy
          docstring_section_style: list
          # Docstrings name a shared or obvious parameter without a type, or several on one line.
          docstring_options: { warnings: false }
          extensions: [docs/.reference.py]
          heading_level: 3
          merge_init_into_class: true
          separate_signature: true
          show_bases: false
          show_root_heading: true
          show_source: false
          # Members that only the library calls. tests/test_public_interface.py reads these too.
          filters:
            - "!^_"
            - "!^(as_formula|at_targets|extra_names|by_column|fused|learners|predict_in|prepare_for|view_of|for_descent|where)$"
            - "!^(but|cell_curvature|check|floor|invariant|is_least_at_the_data|least_squares|scale|smooth|(parameter_)?stiffness)$"
            - "!^(block_preconditioner|outer_scale|outer_stiffness|prediction_penalty|penalty_scale|row_inverses)$"
            - "!^(explore|keep|kept_side|minimise|most|search|shrink|factor_velocity)$"
            - "!^(binding|convex_in_product|coupled_sides|coupling|curvature_along|descend|favoured|least_at_zero|infimum|row_ridge|summands|take_turns)$"
            - "!^(adapt|best_constant|link_for|cap|clipping|energy|gross|near|relaxed|zero_radius)$"
