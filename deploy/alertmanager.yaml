# For compose.yaml. Give the receiver a way to reach you, such as slack_configs or pagerduty_configs.
route:
  receiver: on-call
  group_by: [alertname, source]  # one page when many series have the same trouble

receivers:
  - name: on-call
