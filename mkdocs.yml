site_name: ldg-dolfinx
# The site works from a folder, and loads nothing from other hosts.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css:
  - css/manual.css  # made by the hook
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
hooks:
  - scripts/mkdocs_hook.py
nav:
  - index.md
  - Guide:
      - installation.md
      - tutorial.md
      - coming-from.md
      - guarantees.md
      - gallery.md
      - accuracy.md
      - equation.md
      - models.md
      - laws.md
      - fields.md
      - energies.md
      - convolutions.md
      - flow.md
      - surfaces.md
      - variables.md
      - data.md
      - scan.md
      - branches.md
      - fit.md
      - results.md
      - troubleshooting.md
  - Reference:
      - case-file.md
      - api.md
      - validation.md
      - performance.md
  - Inside:
      - inside/method.md
      - inside/edge.md
      - inside/explicit.md
      - inside/features.md
      - inside/studies.md
      - inside/step.md
      - inside/architecture.md
validation:
  anchors: warn
  omitted_files: warn
