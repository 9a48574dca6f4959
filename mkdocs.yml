# `mkdocs build` writes the manual to site/, where index.html opens without a server or a network.
site_name: dqme
site_description: Non-Markovian open quantum dynamics by DQME-SQ
strict: true

nav:
  - Home: index.md
  - Learn:
      - tutorial.md
      - gallery.md
      - coming-from-qutip-or-oqupy.md
      - idea.md
      - choosing.md
      - glossary.md
  - How to:
      - Describe a model:
          - algebra.md
          - baths.md
          - tables.md
      - Solve it:
          - solver.md
          - accuracy.md
          - steady-states.md
          - spectroscopy.md
          - greens-functions.md
          - thermodynamics.md
          - gradients.md
      - Scale it up:
          - truncation.md
          - mps.md
          - cluster.md
          - sweeps.md
      - Put it on qubits:
          - reset-circuits.md
          - encodings.md
          - circuits.md
          - propagators.md
          - devices.md
      - Without a script:
          - command-line.md
  - Methods:
      - method-heom.md
      - method-mps.md
      - method-fitting.md
      - error-estimate.md
      - method-pseudomodes.md
      - method-circuits.md
  - Notebooks: []  # filled in by docs/site/pages.py
  - Reference: []  # likewise
  - Benchmarks:
      - benchmarks.md
      - benchmarks-baths.md
      - benchmarks-circuits.md
  - About:
      - limits.md
      - conventions.md
      - file-formats.md
      - changelog.md
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/pages.py]
exclude_docs: |
  *.py
  *.pyc

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
  icon: {logo: material/atom}
  palette: {primary: blue grey, accent: deep orange}
extra_css: [site/style.css]
extra:
  polyfills: [site/iframe-worker.js]

plugins:
  - offline
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc: {permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
