site_name: cyclogrid
site_description: Reference forecasts, scores and maps for station networks
copyright: MIT licence
# Pages are plain files, so the site also opens from a disk.
use_directory_urls: false
exclude_docs: scripts/
hooks: [docs/scripts/site.py]
watch: [README.md, notebooks, workflows, cyclogrid]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: { logo: material/weather-partly-cloudy }
  palette: { primary: blue grey, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]

markdown_extensions:
  - md_in_html
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            members: false
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# docs/scripts/site.py makes index.md, api/, notebooks/ and workflows/ from the rest of the repository.
nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Explorer: explorer.md
      - Gallery: gallery.md
  - How to:
      - how-to/judge.md
      - how-to/own-model.md
      - how-to/foundation-model.md
      - how-to/sensors.md
      - how-to/plant.md
      - how-to/load.md
      - how-to/fleet.md
      - how-to/no-sensor.md
      - how-to/live.md
      - how-to/cluster.md
      - workflows/README.md
  - Notebooks:
      - notebooks/README.md
  - Reference:
      - Use:
          - command-line.md
          - options.md
          - conventions.md
      - Data:
          - inputs.md
          - quality.md
          - outputs.md
          - netcdf.md
      - Forecasts:
          - methods.md
          - weather.md
          - plants.md
          - scores.md
          - totals.md
          - maps.md
          - anywhere.md
          - figures.md
      - Development:
          - architecture.md
  - Evidence:
      - benchmarks.md
      - speed.md
      - paper.md
  - API:
      - python.md
