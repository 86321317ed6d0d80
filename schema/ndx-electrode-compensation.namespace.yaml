namespaces:
- name: ndx-electrode-compensation
  full_name: Electrode compensation of current-clamp recordings
  doc: >-
    Current-clamp traces without the voltage drop across the electrode, voltage-clamp currents
    corrected for the series resistance, the electrode estimates that were used, analyses and models
    of the traces, and a record of how all of them were made.
  version: 1.3.0
  author:
  - The nwbcomp developers
  contact:
  - the nwbcomp issue tracker
  schema:
  - namespace: core
  - source: ndx-electrode-compensation.extensions.yaml
