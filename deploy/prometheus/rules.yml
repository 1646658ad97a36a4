# Alerts on the detector's own health. Scrape each cluster of workers as one job, with a name that
# starts with "stream-detector".
groups:
  - name: stream-detector
    rules:
      - alert: StreamDetectorAbsent
        expr: absent(stream_detector_ready)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker is being scraped, so most likely nothing is being watched.

      - alert: StreamDetectorWorkerDown
        expr: up{job=~"stream-detector.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Other workers take over its shards."

      - alert: StreamDetectorRestarting
        expr: changes(process_start_time_seconds{job=~"stream-detector.*"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. The last lines of its log say why."

      - alert: StreamDetectorBrokerDown
        expr: stream_detector_broker_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Kafka."

      - alert: StreamDetectorShardsUnowned
        expr: max by (job) (stream_detector_shards) - sum by (job) (stream_detector_owned_shards) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No worker serves {{ $value }} of the shards, so their series are not judged."

      # The two kinds that are left out have rules of their own.
      - alert: StreamDetectorProblem
        expr: |
          count by (job, kind) (
            stream_detector_problem_since_timestamp_seconds{level!="warning", kind!~"broker|receiver_failing"}
          )
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Some input is not watched, or a page is not sent: {{ $labels.kind }}. The web UI says more."

      - alert: StreamDetectorBehind
        expr: time() - stream_detector_caught_up_timestamp_seconds > 300 and stream_detector_ready == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is over five minutes behind its input. Add workers."

      - alert: StreamDetectorLogBehind
        expr: stream_detector_lag_records{stage="report"} > 10000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The report log on {{ $labels.instance }} is behind, so its web UI and notifications are late."

      - alert: StreamDetectorNoInput
        expr: sum by (job) (increase(stream_detector_values_total[1h])) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No value has come for an hour. Check the producers and the topic pattern.

      # Most losses are found at a start, before the first scrape, where increase() sees nothing.
      - alert: StreamDetectorInputLost
        expr: |
          increase(stream_detector_lost_offsets_total[1h]) > 0
          or (stream_detector_lost_offsets_total > 0 unless stream_detector_lost_offsets_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: "Kafka deleted records before {{ $labels.instance }} read them. Raise their retention."

      - alert: StreamDetectorRejecting
        expr: |
          sum by (job) (rate(stream_detector_rejected_records_total[10m]))
          > 0.01 * sum by (job) (rate(stream_detector_values_total[10m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the input is unusable. The rejected topic gives each record's cause.

      - alert: StreamDetectorSkipping
        expr: |
          sum by (job, cause) (rate(stream_detector_skipped_values_total{cause=~"late|future|refused"}[10m]))
          > on (job) group_left () 0.05 * sum by (job) (rate(stream_detector_values_total[10m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the values are not judged, because they are {{ $labels.cause }}."

      - alert: StreamDetectorReceiverFailing
        expr: |
          sum by (job, receiver) (increase(stream_detector_notifications_failed_total[5m])) > 0
          unless sum by (job, receiver) (increase(stream_detector_notifications_sent_total[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.receiver }} takes no notifications. The worker's log says why."

      - alert: StreamDetectorNoisy
        expr: count by (job) (max by (job, situation) (last_over_time(stream_detector_situation_series[1h]))) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} situations within an hour. Mark the false alarms, or lower the sensitivity."
