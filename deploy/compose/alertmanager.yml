# Alerts are only shown on Alertmanager's page. Give `on-call` an integration to be paged.
route:
  receiver: on-call
  # One notification for a metric, however many of its series fail.
  group_by: [detector, alertname, metric]
  group_wait: 10s
  group_interval: 1m

receivers:
  - name: on-call
