site_name: otrecon
site_description: Optical tomography on the radiative transport equation
site_dir: build/site
use_directory_urls: false # The site also opens from a disk.

# Every page of docs/ needs a line here. The hooks make index.md, docstrings.md and the notebooks' pages.
nav:
  - Start:
      - Overview and install: index.md
      - comparison.md
      - glossary.md
  - Image a phantom or a breast:
      - three-dimensions.md
      - reconstruction.md
      - chromophores.md
      - pulsed-light.md
      - fluorescence.md
  - Run a study:
      - studies.md
      - machines.md
  - Fit layers:
      - layers.md
      - flow.md
  - Map a brain:
      - cortex.md
      - heads.md
      - cortex-method.md
  - Differentiate a model:
      - derivatives.md
      - forward.md
  - For every job:
      - meshes.md
      - tissues.md
      - files.md
      - pictures.md
  - Notebooks:
      - All notebooks: notebooks.md
  - How it works:
      - method.md
      - statistics.md
      - paper.md
      - architecture.md
  - How well:
      - validation.md
      - performance.md
      - accuracy.md
      - accuracy-3d.md
  - Reference:
      - command-line.md
      - api.md
      - docstrings.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/mkdocs_hooks.py]
exclude_docs: |
  drawings.py
  mkdocs_hooks.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            preload_modules: [forward, inverse]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            # Several functions take the arguments that they document as **options.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
