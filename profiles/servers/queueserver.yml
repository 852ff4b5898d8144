# The queue server for a lab: start-re-manager --config queueserver.yml
network:
  # Without these two it would listen on every interface.
  zmq_control_addr: tcp://127.0.0.1:60615
  zmq_info_addr: tcp://127.0.0.1:60625
  zmq_private_key: ${QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER}
  # The key does not guard what is published.
  zmq_publish_console: false
  redis_addr: 127.0.0.1:60590
startup:
  startup_module: qw_bluesky.profiles.startup
  existing_plans_and_devices_path: ${QW_SERVERS}/plans_and_devices.yaml
  user_group_permissions_path: ${QW_SERVERS}/permissions.yaml
operation:
  update_existing_plans_and_devices: ENVIRONMENT_OPEN
