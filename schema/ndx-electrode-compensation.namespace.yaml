namespaces:
- name: ndx-electrode-compensation
  full_name: Electrode compensation of current-clamp recordings
  doc: >-
    Current-clamp traces without the electrode's voltage drop, the electrode that was subtracted,
    analyses and models of those traces, and how all of them were made.
  version: 1.3.0
  author:
  - The nwbcomp developers
  contact:
  - the nwbcomp issue tracker
  schema:
  - namespace: core
  - source: ndx-electrode-compensation.extensions.yaml
