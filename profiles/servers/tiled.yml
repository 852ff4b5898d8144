# A Tiled server for shared runs, on PostgreSQL: tiled serve config tiled.yml
uvicorn:
  host: 127.0.0.1
  port: 8000
authentication:
  allow_anonymous_access: false
  single_user_api_key: ${TILED_API_KEY}
catalog:
  uri: ${QW_CATALOG_DATABASE}
  init_if_not_exists: true
  specs: [{name: CatalogOfBlueskyRuns, version: "3.0"}]
  writable_storage:
    - ${QW_SERVERS}/arrays
    - ${QW_TABLES_DATABASE}
media_types:
  BlueskyRun:
    application/json-seq: bluesky_tiled_plugins.exporters:json_seq_exporter
