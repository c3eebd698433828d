# conda env create -f environment.yml && conda activate rarelib && jupyter lab
# These are the requirements in pyproject.toml, with its test, cluster and lab extras; a test keeps them in step.
name: rarelib
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - jupyterlab>=4
  - numpy>=2.0
  - scipy>=1.15
  - numba>=0.61
  - filelock>=3.30
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pandas>=2.2.2
  - matplotlib>=3.9
  - cycler>=0.12
  - pillow>=10.1
  - openpyxl>=3.1
  - python-calamine>=0.6
  - papermill>=2.6
  - jupytext>=1.16
  - nbformat>=5.10
  - nbclient>=0.10
  - jupyter_client>=8.6
  - ipykernel>=6.29
  - ipython>=8.20
  - psutil>=6.0
  - pyyaml>=6.0
  - jinja2>=3.1
  - pygments>=2.17
  - markdown-it-py>=3.0
  - mdit-py-plugins>=0.4
  - latex2mathml>=3.77
  - pytest>=8.2
  - pytest-xdist>=3.6
  - nbval>=0.11
  - hypothesis>=6.100
  - mpmath>=1.3
  - pymbar-core>=4.0  # pymbar without JAX
  - distributed>=2025.1
  - pip
  - pip:
      - --editable .
