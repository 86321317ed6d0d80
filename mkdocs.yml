site_name: nwbcomp
theme: readthedocs
extra_css: [tables.css]
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Guides:
      - tutorial.md
      - formats.md
      - cells.md
      - report.md
      - table.md
      - groups.md
      - analysis.md
      - voltage_clamp.md
      - methods.md
      - robust.md
      - published.md
      - neo.md
      - sources.md
      - clusters.md
      - simulation.md
  - Models:
      - eif.md
      - gif.md
      - perisomatic.md
  - Validation:
      - Overview: validation/index.md
      - Compensation: validation/compensation.md
      - Verdicts: validation/verdicts.md
      - Membrane tests and cells: validation/cells.md
      - Features: validation/features.md
      - Voltage clamp: validation/voltage_clamp.md
      - Spiking models: validation/spiking_models.md
      - Perisomatic models: validation/perisomatic.md
      - Speed and memory: validation/speed.md
  - Reference:
      - Commands and functions: reference.md
      - nwb.md
      - comparisons.md
      - glossary.md
      - architecture.md
      - credits.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_root_heading: true
            show_source: false
