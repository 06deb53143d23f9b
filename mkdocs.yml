site_name: gr-xlmimo
site_dir: build/site
use_directory_urls: false # So that the pages open straight from the disk.
strict: true
theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the network.
extra_css:
  - site.css
hooks:
  - scripts/site_hooks.py
validation:
  anchors: warn
  absolute_links: warn
  unrecognized_links: warn
