groups:
  - name: streamhsmm
    rules:
      - alert: StreamhsmmNoWorkers
        # The alert remembers itself, so it lasts however long ago the last worker was seen.
        expr: >-
          (
            count by (job) (last_over_time(streamhsmm_ready[1h]))
            or count by (job) (last_over_time(ALERTS{alertname="StreamhsmmNoWorkers"}[1h]))
          ) unless count by (job) (streamhsmm_ready)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker of {{ $labels.job }} answers.

      - alert: StreamhsmmWorkerUnready
        expr: streamhsmm_ready == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Worker {{ $labels.instance }} is unready. Its /readyz says why.

      - alert: StreamhsmmFallingBehind
        expr: >-
          sum by (job) (streamhsmm_lag_records) > 10000
          and sum by (job) (deriv(streamhsmm_lag_records[5m])) >= 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The backlog of {{ $labels.job }} is not shrinking. Add workers.

      - alert: StreamhsmmOftenInterrupted
        expr: increase(streamhsmm_interruptions_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} keeps reconnecting. Its log says why.

      - alert: StreamhsmmRejectingRecords
        expr: >-
          sum by (job) (rate(streamhsmm_rejected_total[5m]))
          > 0.01 * sum by (job) (rate(streamhsmm_observations_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the input of {{ $labels.job }} is rejected.

      - alert: StreamhsmmReadingNothing
        expr: >-
          sum by (job) (rate(streamhsmm_skipped_total[15m])) > 0
          and sum by (job) (rate(streamhsmm_observations_total[15m])) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No input of {{ $labels.job }} has the field that --column names.

      - alert: StreamhsmmKeySplit
        expr: sum by (job) (increase(streamhsmm_split_keys_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A key of {{ $labels.job }} comes in two partitions. The log names it.

      - alert: StreamhsmmModelMisfits
        expr: sum by (job) (streamhsmm_misfit_keys) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The model of {{ $labels.job }} no longer fits some series. Refit or restore.

      - alert: StreamhsmmScoreDropped
        expr: >-
          avg by (job) (avg_over_time(streamhsmm_log_predictive[10m]))
          < avg by (job) (avg_over_time(streamhsmm_log_predictive[1h] offset 1h)) - 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The model of {{ $labels.job }} predicts worse than an hour ago. Refit or restore.

      - alert: StreamhsmmModelRefused
        expr: sum by (job) (increase(streamhsmm_refused_models_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A model published to {{ $labels.job }} was refused.

      - alert: StreamhsmmRefitFailing
        expr: sum by (job) (increase(streamhsmm_refits_total{outcome="failed"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A refit of {{ $labels.job }} failed.

      - alert: StreamhsmmPagingDown
        expr: up{job="paging"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The watch or notify at {{ $labels.instance }} does not answer.

      - alert: StreamhsmmNotifyFailing
        expr: increase(streamhsmm_notify_failures_total[6m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The notify at {{ $labels.instance }} cannot deliver incidents.
