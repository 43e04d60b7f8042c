# conda env create -f environment.yml && conda activate purecl-nb
name: purecl-nb
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - astropy>=6.1
  - ducc0>=0.36
  - healpy>=1.18
  - matplotlib>=3.9
  - numpy>=2.0
  - scipy>=1.15
  - pip
  - pip:
      # pyproject.toml supplies the rest, which is the notebook and report tool chain.
      - --editable .[test]
