# What may be put in the queue. Every group is limited by root, and qserver is in primary.
user_groups:
  root:
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
  primary:
    allowed_plans: [null]
    allowed_devices: [null]
