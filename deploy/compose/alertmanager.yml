# Alerts are only shown in Alertmanager's web UI. Give `on-call` an integration to be paged.
route:
  receiver: on-call
  # One notification for each situation, and for each kind of trouble in the detector itself.
  group_by: [detector, alertname, situation]
  group_wait: 5s
  group_interval: 1m
  routes:
    - matchers: [alertname="heartbeat"]
      receiver: dead-mans-switch
      repeat_interval: 1m

# A situation that gets worse is a second alert. This mutes the first.
inhibit_rules:
  - source_matchers: [alertname="situation", severity="critical"]
    target_matchers: [alertname="situation", severity!="critical"]
    equal: [detector, situation]
  - source_matchers: [alertname="situation", severity="warning"]
    target_matchers: [alertname="situation", severity="info"]
    equal: [detector, situation]

receivers:
  - name: on-call
  # Give it a webhook, with `send_resolved: false`, to a service that pages when the calls stop.
  - name: dead-mans-switch
