site_name: ldg-dolfinx
nav:
  - index.md
  - installation.md
  - tutorial.md
  - method.md
  - edge.md
  - models.md
  - case-file.md
  - data.md
  - results.md
  - api.md
  - validation.md
  - performance.md
  - troubleshooting.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
