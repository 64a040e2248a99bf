# `mkdocs build` writes the manual to site/. Any warning fails the build.
site_name: dbs-plugin
site_description: Proton therapy dose and LET from a deterministic Boltzmann solver
copyright: Research software, and no medical device.
strict: true
use_directory_urls: false  # so that the pages open from a folder, with no server
exclude_docs: /tools/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would come from another host; Pygments colours the code instead
  navigation_depth: 2

extra_css: [site.css, pygments.css]

hooks:
  - docs/tools/hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # tests/manual checks the parameters, and also knows those behind **keywords.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            preload_modules: [dicom_io, heterogeneity]
            extensions: [docs/tools/defaults.py]
            heading_level: 3
            members: false
            separate_signature: true
            show_if_no_docstring: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Contents: index.md
  - Tutorial: tutorial.md
  - How to:
      - Run your own study: own-study.md
      - Commission a machine: commissioning.md
      - Compare two doses: comparison.md
      - Make a report: report.md
      - Weight dose by RBE or LET: biology.md
      - Get spectra: spectra.md
      - Optimise, and test robustness: influence-and-robustness.md
      - Find the delivered dose: delivered.md
      - Include breathing: breathing.md
      - Run many studies: batch.md
      - Work in Python: python.md
  - In other programs:
      - pyRadPlan: pyradplan.md
      - matRad: matrad.md
      - OpenTPS: opentps.md
      - 3D Slicer: slicer.md
  - Method:
      - Overview: method.md
      - One pencil beam: solver.md
      - In the patient: engine.md
      - Neutrons: neutrons.md
      - Limits: limits.md
  - Validation:
      - In water: validation-water.md
      - In phantoms and patients: validation-patients.md
      - Against measurements: validation-measurements.md
      - Time and memory: speed.md
  - Reference:
      - Command line: cli.md
      - Python API: api.md
      - CT, structures and calibrations: inputs-images.md
      - Plans: inputs-plans.md
      - Machines: machines.md
      - Text files and tables: tables.md
      - Outputs: outputs.md
      - Glossary: glossary.md
