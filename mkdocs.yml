site_name: nwbcomp
theme: readthedocs
extra_css: [tables.css]
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - cells.md
  - table.md
  - groups.md
  - methods.md
  - robust.md
  - published.md
  - voltage_clamp.md
  - report.md
  - analysis.md
  - comparisons.md
  - formats.md
  - nwb.md
  - sources.md
  - neo.md
  - eif.md
  - gif.md
  - perisomatic.md
  - clusters.md
  - simulation.md
  - benchmarks.md
  - glossary.md
  - reference.md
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
