# promtool test rules deploy/alerts_test.yaml
# Each rule is quiet at one time and fires at another. Series have a value each minute.
rule_files: [alerts.yaml]

tests:
  - name: StreamhsmmNoWorkers
    interval: 1m
    input_series:
      - series: streamhsmm_ready{job="a",instance="w"}
        values: 1x10 stale _x300 1x10
      - series: streamhsmm_ready{job="b",instance="v"}
        values: 1x330
    alert_rule_test:
      - {alertname: StreamhsmmNoWorkers, eval_time: 12m}
      - alertname: StreamhsmmNoWorkers
        eval_time: 14m
        exp_alerts: &no_workers
          - exp_labels: {severity: critical, job: a}
            exp_annotations:
              summary: No worker of a answers.
      - {alertname: StreamhsmmNoWorkers, eval_time: 5h, exp_alerts: *no_workers}
      - {alertname: StreamhsmmNoWorkers, eval_time: 315m}

  - name: StreamhsmmWorkerUnready
    interval: 1m
    input_series:
      - series: streamhsmm_ready{job="a",instance="w"}
        values: 1 0 0 1 0x10
    alert_rule_test:
      - {alertname: StreamhsmmWorkerUnready, eval_time: 6m}
      - alertname: StreamhsmmWorkerUnready
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: a, instance: w}
            exp_annotations:
              summary: Worker w is unready. Its /readyz says why.

  - name: StreamhsmmFallingBehind
    interval: 1m
    input_series:
      - series: streamhsmm_lag_records{job="a",instance="w"}
        values: 0+2000x30
      - series: streamhsmm_lag_records{job="b",instance="v"}
        values: 900000-2000x30
    alert_rule_test:
      - {alertname: StreamhsmmFallingBehind, eval_time: 12m}
      - alertname: StreamhsmmFallingBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: The backlog of a is not shrinking. Add workers.

  - name: StreamhsmmOftenInterrupted
    interval: 1m
    input_series:
      - series: streamhsmm_interruptions_total{job="a",instance="w"}
        values: 0x10 2x10 2+1x20
    alert_rule_test:
      - {alertname: StreamhsmmOftenInterrupted, eval_time: 15m}
      - alertname: StreamhsmmOftenInterrupted
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: a, instance: w}
            exp_annotations:
              summary: Worker w keeps reconnecting. Its log says why.

  - name: StreamhsmmRejectingRecords
    interval: 1m
    input_series:
      - series: streamhsmm_observations_total{job="a",instance="w"}
        values: 0+1000x50
      - series: streamhsmm_rejected_total{job="a",instance="w"}
        values: 0+5x20 150+50x30
    alert_rule_test:
      - {alertname: StreamhsmmRejectingRecords, eval_time: 20m}
      - alertname: StreamhsmmRejectingRecords
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: Over 1% of the input of a is rejected.

  - name: StreamhsmmReadingNothing
    interval: 1m
    input_series:
      - series: streamhsmm_skipped_total{job="a",instance="w"}
        values: 0+100x80
      - series: streamhsmm_observations_total{job="a",instance="w"}
        values: 0+10x40 400x40
    alert_rule_test:
      - {alertname: StreamhsmmReadingNothing, eval_time: 40m}
      - alertname: StreamhsmmReadingNothing
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: No input of a has the field that --column names.

  - name: StreamhsmmKeySplit
    interval: 1m
    input_series:
      - series: streamhsmm_split_keys_total{job="a",instance="w"}
        values: 0x20 1x10
    alert_rule_test:
      - {alertname: StreamhsmmKeySplit, eval_time: 15m}
      - alertname: StreamhsmmKeySplit
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: A key of a comes in two partitions. The log names it.

  - name: StreamhsmmModelMisfits
    interval: 1m
    input_series:
      - series: streamhsmm_misfit_keys{job="a",instance="w"}
        values: 1x20 0 2x40
    alert_rule_test:
      - {alertname: StreamhsmmModelMisfits, eval_time: 40m}
      - alertname: StreamhsmmModelMisfits
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: The model of a no longer fits some series. Refit or restore.

  - name: StreamhsmmScoreDropped
    interval: 1m
    input_series:
      - series: streamhsmm_log_predictive{job="a",instance="w"}
        values: -1.5x120 -1.7x30 -3x40
    alert_rule_test:
      - {alertname: StreamhsmmScoreDropped, eval_time: 150m}
      - alertname: StreamhsmmScoreDropped
        eval_time: 185m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: The model of a predicts worse than an hour ago. Refit or restore.

  - name: StreamhsmmModelRefused
    interval: 1m
    input_series:
      - series: streamhsmm_refused_models_total{job="a",instance="w"}
        values: 1x20 2x10
    alert_rule_test:
      - {alertname: StreamhsmmModelRefused, eval_time: 15m}
      - alertname: StreamhsmmModelRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: A model published to a was refused.

  - name: StreamhsmmRefitFailing
    interval: 1m
    input_series:
      - series: streamhsmm_refits_total{job="a",outcome="failed"}
        values: 0x20 1x10
      - series: streamhsmm_refits_total{job="a",outcome="kept"}
        values: 0+1x30
    alert_rule_test:
      - {alertname: StreamhsmmRefitFailing, eval_time: 15m}
      - alertname: StreamhsmmRefitFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: a}
            exp_annotations:
              summary: A refit of a failed.

  - name: StreamhsmmPagingDown
    interval: 1m
    input_series:
      - series: up{job="paging",instance="w"}
        values: 1 0 0 1 0x10
    alert_rule_test:
      - {alertname: StreamhsmmPagingDown, eval_time: 8m}
      - alertname: StreamhsmmPagingDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: paging, instance: w}
            exp_annotations:
              summary: The watch or notify at w does not answer.

  - name: StreamhsmmNotifyFailing
    interval: 1m
    input_series:
      - series: streamhsmm_notify_failures_total{instance="n"}
        values: 0 3x19 5+2x20
    alert_rule_test:
      - {alertname: StreamhsmmNotifyFailing, eval_time: 12m}
      - alertname: StreamhsmmNotifyFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: critical, instance: n}
            exp_annotations:
              summary: The notify at n cannot deliver incidents.
