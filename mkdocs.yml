site_name: dask_mom
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - Start: index.md
  - Choosing k, partition and merge: choosing.md
  - Reading a result: results.md
  - Inputs: inputs.md
  - Estimators: estimators.md
  - Medians and U-quantiles: standalone.md
  - Command line: cli.md
  - Faults: faults.md
  - HPC: hpc.md
  - Guarantees: guarantees.md
  - Accuracy: accuracy.md
  - The paper's experiments: experiments.md
  - Performance: performance.md
  - API reference: api.md
  - Architecture: architecture.md
plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members: false
            show_bases: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
