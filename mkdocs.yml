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
  - For researchers:
      [tutorial-researcher.md, studies.md, grid.md, solvers.md, extending.md, own-device.md, python.md, scale.md,
       demand.md, buildings.md, papers.md]
  - For engineers:
      [tutorial-engineer.md, identification.md, homes.md, water-heaters.md, bidding.md, zones.md, live.md, alarms.md,
       devices.md, openadr.md]
  - For both: [inputs.md, method.md, glossary.md, results.md]
  - Reference:
      - Commands: reference/commands.md
      - Python API: reference/api.md
      - Examples: reference/examples.md
      - File formats: reference/files.md
      - Topics, alarms and the record: reference/messages.md
      - Scenario keys: reference/scenario.md
      - Demand scenario keys: reference/demand.md
      - Service keys: reference/service.md
      - OpenADR keys: reference/openadr.md
      - Gateway keys: reference/gateway.md
  - The project: [upgrading.md, architecture.md]
