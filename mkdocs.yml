site_name: homjax
theme: {name: material, font: false, features: [navigation.sections]}
exclude_docs: scripts/
validation: {anchors: warn, omitted_files: warn}
markdown_extensions: [pymdownx.superfences]
nav:
  - index.md
  - tutorial.md
  - glossary.md
  - Modelling: [spaces.md, symmetry.md, distributions.md, examples.md, plotting.md]
  - Sampling: [diagnostics.md, modes.md, tuning.md, graphs.md, batches.md, gradients.md, long-runs.md, devices.md]
  - Other libraries: [numpyro.md, blackjax.md, stan.md]
  - How it works: [method.md, warm-up.md, paper.md, adding-a-space.md, exponentials.md]
  - Notebooks:
      - notebooks/world.ipynb
      - notebooks/trajectories.ipynb
      - notebooks/integrators.ipynb
      - notebooks/training.ipynb
  - Looking up: [reference.md, limits.md, benchmarks.md, formats.md, development.md]
plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], cache: false}
