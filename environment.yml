# From the checkout: conda env create -f environment.yml
# The libraries come from pyproject.toml, since conda-forge's builds of some are older than it allows.
name: cyclogrid
channels:
  - conda-forge
dependencies:
  - python=3.14
  - pip
  - pip:
      - .
