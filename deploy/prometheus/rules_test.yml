# promtool test rules deploy/prometheus/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: every worker is gone
    interval: 1m
    input_series:
      - series: 'stream_detector_ready{job="stream-detector", instance="a"}'
        values: 1x10 stale
    alert_rule_test:
      - {eval_time: 14m, alertname: StreamDetectorAbsent, exp_alerts: []}
      - eval_time: 17m
        alertname: StreamDetectorAbsent
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No worker is being scraped, so most likely nothing is being watched."

  - name: a short restart is no outage
    interval: 1m
    input_series:
      - series: 'up{job="stream-detector", instance="a"}'
        values: 1 0 0 0 1 1 0x10
    alert_rule_test:
      - {eval_time: 4m, alertname: StreamDetectorWorkerDown, exp_alerts: []}
      - eval_time: 12m
        alertname: StreamDetectorWorkerDown
        exp_alerts:
          - exp_labels: {job: stream-detector, instance: a, severity: warning}
            exp_annotations:
              summary: "a does not answer. Other workers take over its shards."

  - name: one restart is an upgrade, three are a loop
    interval: 1m
    input_series:
      - series: 'process_start_time_seconds{job="stream-detector", instance="a"}'
        values: 1x5 2x5 3 4x5
    alert_rule_test:
      - {eval_time: 11m, alertname: StreamDetectorRestarting, exp_alerts: []}
      - eval_time: 14m
        alertname: StreamDetectorRestarting
        exp_alerts:
          - exp_labels: {job: stream-detector, instance: a, severity: warning}
            exp_annotations:
              summary: "a keeps restarting. The last lines of its log say why."

  - name: the broker goes away
    interval: 1m
    input_series:
      - series: 'stream_detector_broker_up{job="stream-detector", instance="a"}'
        values: 1 0 0 1 0x10
    alert_rule_test:
      - {eval_time: 3m, alertname: StreamDetectorBrokerDown, exp_alerts: []}
      - eval_time: 10m
        alertname: StreamDetectorBrokerDown
        exp_alerts:
          - exp_labels: {job: stream-detector, instance: a, severity: critical}
            exp_annotations:
              summary: "a cannot reach Kafka."

  - name: shards are handed over, and later lost
    interval: 1m
    input_series:
      - series: 'stream_detector_shards{job="stream-detector", instance="a"}'
        values: 8x30
      - series: 'stream_detector_shards{job="stream-detector", instance="b"}'
        values: 8x30
      - series: 'stream_detector_owned_shards{job="stream-detector", instance="a"}'
        values: 4 0 0 0x27
      - series: 'stream_detector_owned_shards{job="stream-detector", instance="b"}'
        values: 4 4 4 8x6 5x20
    alert_rule_test:
      - {eval_time: 9m, alertname: StreamDetectorShardsUnowned, exp_alerts: []}
      - eval_time: 16m
        alertname: StreamDetectorShardsUnowned
        exp_alerts:
          - exp_labels: {job: stream-detector, severity: critical}
            exp_annotations:
              summary: "No worker serves 3 of the shards, so their series are not judged."

  - name: a worker stops keeping up; one that is not ready is not behind
    interval: 1m
    input_series:
      - series: 'stream_detector_caught_up_timestamp_seconds{job="stream-detector", instance="a"}'
        values: 0+60x20 1200x30
      - series: 'stream_detector_ready{job="stream-detector", instance="a"}'
        values: 1x50
      - series: 'stream_detector_caught_up_timestamp_seconds{job="stream-detector", instance="b"}'
        values: 0x50
      - series: 'stream_detector_ready{job="stream-detector", instance="b"}'
        values: 0x50
    alert_rule_test:
      - {eval_time: 30m, alertname: StreamDetectorBehind, exp_alerts: []}
      - eval_time: 40m
        alertname: StreamDetectorBehind
        exp_alerts:
          - exp_labels: {job: stream-detector, instance: a, severity: warning}
            exp_annotations:
              summary: "a is over five minutes behind its input. Add workers."

  - name: the log is refilled, and later stuck
    interval: 1m
    input_series:
      - series: 'stream_detector_lag_records{job="stream-detector", instance="a", stage="report"}'
        values: 500000-50000x10 20000x20
    alert_rule_test:
      - {eval_time: 20m, alertname: StreamDetectorLogBehind, exp_alerts: []}
      - eval_time: 27m
        alertname: StreamDetectorLogBehind
        exp_alerts:
          - exp_labels: {job: stream-detector, instance: a, stage: report, severity: warning}
            exp_annotations:
              summary: "The report log on a is behind, so its web UI and notifications are late."

  - name: input stops on every worker
    interval: 1m
    input_series:
      - series: 'stream_detector_values_total{job="stream-detector", instance="a"}'
        values: 0+100x30 3000x100
      - series: 'stream_detector_values_total{job="stream-detector", instance="b"}'
        values: 0x130
    alert_rule_test:
      - {eval_time: 80m, alertname: StreamDetectorNoInput, exp_alerts: []}
      - eval_time: 110m
        alertname: StreamDetectorNoInput
        exp_alerts:
          - exp_labels: {job: stream-detector, severity: warning}
            exp_annotations:
              summary: "No value has come for an hour. Check the producers and the topic pattern."

  - name: a loss while running
    interval: 1m
    input_series:
      - series: 'stream_detector_lost_offsets_total{job="stream-detector", instance="a"}'
        values: 0x70 9x100
    alert_rule_test:
      - {eval_time: 69m, alertname: StreamDetectorInputLost, exp_alerts: []}
      - eval_time: 72m
        alertname: StreamDetectorInputLost
        exp_alerts:
          - exp_labels: {job: stream-detector, instance: a, severity: critical}
            exp_annotations:
              summary: "Kafka deleted records before a read them. Raise their retention."
      - {eval_time: 140m, alertname: StreamDetectorInputLost, exp_alerts: []}

  - name: a loss found before the first scrape
    interval: 1m
    input_series:
      - series: 'stream_detector_lost_offsets_total{job="stream-detector", instance="a"}'
        values: _x9 9x100
    alert_rule_test:
      - {eval_time: 5m, alertname: StreamDetectorInputLost, exp_alerts: []}
      - eval_time: 11m
        alertname: StreamDetectorInputLost
        exp_alerts:
          - exp_labels: {job: stream-detector, instance: a, severity: critical}
            exp_annotations:
              summary: "Kafka deleted records before a read them. Raise their retention."
      - {eval_time: 80m, alertname: StreamDetectorInputLost, exp_alerts: []}

  - name: a few bad records, then many
    interval: 1m
    input_series:
      - series: 'stream_detector_values_total{job="stream-detector", instance="a"}'
        values: 0+1000x80
      - series: 'stream_detector_rejected_records_total{job="stream-detector", instance="a", cause="unreadable"}'
        values: 0+5x30 150+50x50
    alert_rule_test:
      - {eval_time: 30m, alertname: StreamDetectorRejecting, exp_alerts: []}
      - eval_time: 60m
        alertname: StreamDetectorRejecting
        exp_alerts:
          - exp_labels: {job: stream-detector, severity: warning}
            exp_annotations:
              summary: "Over 1% of the input is unusable. The rejected topic gives each record's cause."

  - name: late values count, missing ones do not
    interval: 1m
    input_series:
      - series: 'stream_detector_values_total{job="stream-detector", instance="a"}'
        values: 0+1000x80
      - series: 'stream_detector_skipped_values_total{job="stream-detector", instance="a", cause="missing"}'
        values: 0+500x80
      - series: 'stream_detector_skipped_values_total{job="stream-detector", instance="a", cause="late"}'
        values: 0+10x30 300+200x50
    alert_rule_test:
      - {eval_time: 30m, alertname: StreamDetectorSkipping, exp_alerts: []}
      - eval_time: 60m
        alertname: StreamDetectorSkipping
        exp_alerts:
          - exp_labels: {job: stream-detector, cause: late, severity: warning}
            exp_annotations:
              summary: "Over 5% of the values are not judged, because they are late."

  - name: a receiver fails now and then, and later always
    interval: 1m
    input_series:
      - series: 'stream_detector_notifications_failed_total{job="stream-detector", instance="a", receiver="mail.ops"}'
        values: 0+1x50
      - series: 'stream_detector_notifications_sent_total{job="stream-detector", instance="a", receiver="mail.ops"}'
        values: 0+1x20 20x30
    alert_rule_test:
      - {eval_time: 20m, alertname: StreamDetectorReceiverFailing, exp_alerts: []}
      - eval_time: 35m
        alertname: StreamDetectorReceiverFailing
        exp_alerts:
          - exp_labels: {job: stream-detector, receiver: mail.ops, severity: critical}
            exp_annotations:
              summary: "mail.ops takes no notifications. The worker's log says why."

  - name: two inputs stay blocked, beside a warning and a fault that has its own rule
    interval: 1m
    input_series:
      - series: 'stream_detector_problem_since_timestamp_seconds{job="stream-detector", kind="input_blocked", subject="a", level="error"}'
        values: 1x10
      - series: 'stream_detector_problem_since_timestamp_seconds{job="stream-detector", kind="input_blocked", subject="b", level="error"}'
        values: 1x10
      - series: 'stream_detector_problem_since_timestamp_seconds{job="stream-detector", kind="topic_replicas", level="warning"}'
        values: 1x10
      - series: 'stream_detector_problem_since_timestamp_seconds{job="stream-detector", kind="broker", level="error"}'
        values: 1x10
    alert_rule_test:
      - {eval_time: 4m, alertname: StreamDetectorProblem, exp_alerts: []}
      - eval_time: 6m
        alertname: StreamDetectorProblem
        exp_alerts:
          - exp_labels: {job: stream-detector, kind: input_blocked, severity: critical}
            exp_annotations:
              summary: "Some input is not watched, or a page is not sent: input_blocked. The web UI says more."

  - name: a situation counts once, whatever its workers
    interval: 1m
    input_series:
      - {series: 'stream_detector_situation_series{job="stream-detector", situation="1", instance="a"}', values: 1}
      - {series: 'stream_detector_situation_series{job="stream-detector", situation="1", instance="b"}', values: 1}
      - {series: 'stream_detector_situation_series{job="stream-detector", situation="2", instance="a"}', values: 1}
      - {series: 'stream_detector_situation_series{job="stream-detector", situation="3", instance="a"}', values: 1}
      - {series: 'stream_detector_situation_series{job="stream-detector", situation="4", instance="a"}', values: 1}
      - {series: 'stream_detector_situation_series{job="stream-detector", situation="5", instance="a"}', values: 1}
      - {series: 'stream_detector_situation_series{job="stream-detector", situation="6", instance="a"}', values: _ _ 1}
    alert_rule_test:
      - {eval_time: 16m, alertname: StreamDetectorNoisy, exp_alerts: []}
      - eval_time: 30m
        alertname: StreamDetectorNoisy
        exp_alerts:
          - exp_labels: {job: stream-detector, severity: warning}
            exp_annotations:
              summary: "6 situations within an hour. Mark the false alarms, or lower the sensitivity."
