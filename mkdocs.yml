site_name: sspfire
site_description: Ensembles of stochastic PDEs that stay within their bounds, on Firedrake
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [tools/site_hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
extra_css: [site.css]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true}]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
not_in_nav: file-*
nav:
  - Home: index.md
  - Tutorial: [install.md, equation_tutorial.md, tutorial.md, flood_tutorial.md, choices.md, gallery.md]
  - How-to:
      [forecasts.md, spills.md, results.md, physics.md, tracers.md, tides.md, layers.md, water.md, floods.md, systems.md, flows.md, assimilation.md, calibration.md, surfaces.md, checkpoints.md, clusters.md]
  - Explanation: [guarantee.md, steps.md, methods.md, limiters.md, validation.md, performance.md, paper.md, architecture.md]
  - Reference: [reference.md, meshes.md, limits.md, upgrading.md]
