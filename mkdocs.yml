site_name: sable_hpc
site_description: The Kohn-Sham potential of a periodic density
strict: true
use_directory_urls: false  # so that the site opens from a folder
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
theme: { name: material, font: false, features: [navigation.sections, content.code.copy] }
extra_css: [manual.css]
hooks: [tools/typeset_equations.py]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.snippets: { base_path: docs/examples, check_paths: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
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
            show_bases: false
            show_labels: false
            members_order: source
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false }
nav:
  - Overview: index.md
  - Questions:
      [gap.md, levels.md, kernel.md, functionals.md, data-sets.md, surfaces.md, magnets.md, many-body.md, exchange.md, rpa.md, correlated.md,
       embedding.md, orbitals.md, models.md, paper.md, cluster.md]
  - Reference: [interface.md, figures.md, inputs.md, vasp.md, case-file.md, api.md, results.md, glossary.md, changelog.md]
  - Theory: [theory.md, errors.md, methods.md, validation.md, performance.md]
  - Development: [architecture.md, new-term.md]
