# The package's dependencies, with the official cyipopt. Then `pip install --no-deps .`: see docs/install.md.
name: shom
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - cyipopt>=1.7
  - matplotlib-base>=3.9
  - numpy>=2.0
  - openpyxl>=3.1.5
  - pandas>=2.2.2
  - pyomo>=6.9.5
  - python-flint>=0.7
  - scikit-learn>=1.6
  - scipy>=1.15
  - sympy>=1.14
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  - pip:
      - latex2mathml>=3.81
