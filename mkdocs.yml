# The manual as a site: `pip install ".[docs]"`, then `mkdocs serve` or `mkdocs build`.
site_name: jax-sdprp
site_description: Box-constrained minimisation in JAX
site_dir: build/site
strict: true
hooks: [.ci/manual.py]
extra_css: [manual.css]
watch: [README.md, jax_sdprp, notebooks]

nav:
  - Home: index.md
  - Using it:
      - guide.md
      - constraints.md
      - recipes.md
      - migrating.md
      - differentiation.md
      - devices.md
      - troubleshooting.md
  - api.md
  - Notebooks:
      - notebooks/1_getting_started.md
      - notebooks/2_many_fits.md
      - notebooks/3_deblurring.md
      - notebooks/4_learning_through_the_solver.md
      - notebooks/5_the_paper.md
      - notebooks/6_constraints.md
  - How it works:
      - algorithm.md
      - benchmarks.md
      - paper-table.md
      - architecture.md
      - glossary.md
  - changelog.md
  - license.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the theme's own would come from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

plugins:
  - search:
      separator: '[\s\-,:=()\[\]."/]+' # so that `result.free` and `tol=None` are found by either word
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [".ci/manual.py:FencedExamples"]
            docstring_section_style: list
            heading_level: 3
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, so that one link serves both the repository and the site.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
