site_name: mmlearn
# The site then opens from disk, and its links to ../examples and ../conf lead into the clone.
use_directory_urls: false
validation:
  links:
    not_found: info  # tests/test_examples.py checks every link
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site.css]
plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
nav:
  - index.md
  - tutorial.md
  - glossary.md
  - How to do a thing:
      [evaluating.md, publishing.md, clusters.md, channels.md, paths.md, extending.md, metrics.md,
       networks.md, training.md]
  - What is simulated:
      [model.md, cells.md, sites.md, schedulers.md]
  - What was found:
      [paper.md, one_slot_results.md, over_time_results.md, speed.md]
  - reference.md
