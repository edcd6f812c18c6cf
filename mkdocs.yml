site_name: tcl-aggregator
strict: true
use_directory_urls: false  # so that the site opens from a folder, with no server
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
  navigation_depth: 2
extra_css: [site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials: [tutorial-researcher.md, tutorial-engineer.md]
  - Simulate and compare: [studies.md, grid.md, solvers.md, scale.md, demand.md]
  - Try your own idea: [extending.md, own-device.md, python.md]
  - Bring your data: [inputs.md, prices.md, identification.md, buildings.md, topology.md]
  - Operate a fleet: [homes.md, water-heaters.md, bidding.md, zones.md, live.md, openadr.md, alarms.md, devices.md]
  - Understand it: [method.md, glossary.md, papers.md, results.md]
  - Reference:
      - Commands: reference/commands.md
      - Python API: reference/api.md
      - Scenario keys: reference/scenario.md
      - Demand scenario keys: reference/demand.md
      - Service keys: reference/service.md
      - OpenADR keys: reference/openadr.md
      - Gateway keys: reference/gateway.md
  - The project: [upgrading.md, architecture.md]
