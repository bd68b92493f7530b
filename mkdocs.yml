site_name: gridmove
site_description: Fish movement, habitat preference, mortality and abundance from tags
copyright: The gridmove developers, under the BSD 3-clause licence
strict: true
use_directory_urls: false  # so that the built site also opens from a folder

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs]

hooks: [.ci/mathml.py]

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters:  # what the package's own parts call of each other is not promised to users
              - "!^_"
              - "!^(leaning_message|limits|outcomes|penalised|problem|remarks|results)$"
              - "!^(coarser|data_terms|evaluate|predicted|prior_terms|reordered|rough|rugged)$"
              - "!^(starts_with|ways|with_priors|time_spans|timeline|breaks|span|missing)$"
              - "!^(groupings|movement_uses|uses|penalties|placed_knots|behaviour_adjoint)$"
              - "!^(covariates|log_shares|swapped|with_terms|amount|has_loss_row|natural_curve)$"
              - "!^(natural_terms|other|reports|returns_end|log_effort|pairs|start_names)$"
              - "!^(switch_names|matrix|named|of_states|on_grid|suffixes|words|averaged|restore)$"
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - tutorial.md
      - example-study.md
      - upgrading.md
  - How to:
      - Read data: [grid.md, fields.md, tables.md, layouts.md, uncertain-recaptures.md, tracks.md]
      - Build a model: [terms.md, mortality.md, reporting.md, schooling.md, behaviours.md, own-term.md]
      - Fit it: [fitting.md, saving.md, command-line.md, cluster.md, gpu.md]
      - Check it: [diagnostics.md, refits.md, cross-check.md, simulation.md]
      - Use it: [results.md, assessment.md, forecasts.md, plots.md]
      - Estimate populations: [abundance.md, petersen.md, origin.md, age-structured.md, surplus-production.md, mesh.md]
      - Case studies: [case-skipjack.md, case-yellowfin.md, case-bluefin.md, case-abundance.md, case-production.md]
  - The model:
      - model.md
      - likelihood.md
      - papers.md
      - kalman.md
      - propagation.md
      - validation.md
      - performance.md
  - Reference:
      - reference/data.md
      - reference/model.md
      - reference/fit.md
      - reference/forecast.md
      - reference/population.md
      - reference/plot.md
      - glossary.md
