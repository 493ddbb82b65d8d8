# promtool test rules alerts.yml: each alert fires for a service in trouble, and not for a sound one.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="sigstream", instance="bad"}'
        values: 0x40
      - series: 'up{job="sigstream", instance="good"}'
        values: 1x18 0 1x20
    alert_rule_test:
      - alertname: SigstreamDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad doesn't answer. Its inputs wait at the broker."

  - interval: 1m
    input_series:
      - series: 'sigstream_ready{job="sigstream", instance="bad"}'
        values: 0x40
      - series: 'sigstream_ready{job="sigstream", instance="good"}'
        values: 1x14 0x25
    alert_rule_test:
      - alertname: SigstreamNotReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad is not ready. Its /readyz says why."

  - interval: 1m
    input_series:
      - series: 'sigstream_connected{job="sigstream", instance="bad"}'
        values: 1 0x40
      - series: 'sigstream_connected{job="sigstream", instance="good"}'
        values: 0x40
      - series: 'sigstream_connections_total{job="sigstream", instance="bad"}'
        values: 1x40
      - series: 'sigstream_connections_total{job="sigstream", instance="good"}'
        values: 0x40
    alert_rule_test:
      - alertname: SigstreamBrokerLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad has lost the broker. Its /readyz says why."

  - interval: 1m
    input_series:
      - series: 'sigstream_connections_total{job="sigstream", instance="bad"}'
        values: 0+2x40
      - series: 'sigstream_connections_total{job="sigstream", instance="good"}'
        values: 1x10 2x30
    alert_rule_test:
      - alertname: SigstreamReconnecting
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad keeps reconnecting. Another client may have its id."

  - interval: 1m
    input_series:
      - series: 'sigstream_store_writable{job="sigstream", instance="bad"}'
        values: 0x40
      - series: 'sigstream_store_writable{job="sigstream", instance="good"}'
        values: 1x40
    alert_rule_test:
      - alertname: SigstreamStoreUnwritable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad can't write its store. The disk may be full."

  - interval: 1m
    input_series:
      - series: 'sigstream_journal_lag_seconds{job="sigstream", instance="bad"}'
        values: 0+60x40
      - series: 'sigstream_journal_lag_seconds{job="sigstream", instance="good"}'
        values: 5x40
    alert_rule_test:
      - alertname: SigstreamJournalLag
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad holds a message that is over a minute old."

  - interval: 1m
    input_series:
      - series: 'sigstream_backlog_bytes{job="sigstream", instance="bad"}'
        values: 95x40
      - series: 'sigstream_backlog_bytes{job="sigstream", instance="good"}'
        values: 50x40
      - series: 'sigstream_backlog_limit_bytes{job="sigstream", instance="bad"}'
        values: 100x40
      - series: 'sigstream_backlog_limit_bytes{job="sigstream", instance="good"}'
        values: 100x40
    alert_rule_test:
      - alertname: SigstreamBacklogFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad is so far behind that it slows the broker down."

  - interval: 1m
    input_series:
      - series: 'sigstream_oversize_outputs_total{job="sigstream", instance="bad"}'
        values: 0x15 1x25
      - series: 'sigstream_oversize_outputs_total{job="sigstream", instance="good"}'
        values: 1x40
    alert_rule_test:
      - alertname: SigstreamOutputsDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad has outputs that are too large for the broker."

  - interval: 1m
    input_series:
      - series: 'sigstream_dask_workers{job="sigstream", instance="bad"}'
        values: 0x40
      - series: 'sigstream_dask_workers{job="sigstream", instance="good"}'
        values: 4x40
    alert_rule_test:
      - alertname: SigstreamDaskLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad has no Dask workers, and runs their jobs itself."

  - interval: 1m
    input_series:
      - series: 'sigstream_dropped_messages_total{job="sigstream", pipeline="bad"}'
        values: 0x15 3x25
      - series: 'sigstream_dropped_messages_total{job="sigstream", pipeline="good"}'
        values: 3x40
    alert_rule_test:
      - alertname: SigstreamInputsDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, pipeline: bad}
            exp_annotations:
              summary: "bad drops inputs because it is overloaded."

  - interval: 1m
    input_series:
      - series: 'sigstream_errors_total{job="sigstream", pipeline="bad", reason="field"}'
        values: 0+10x40
      - series: 'sigstream_errors_total{job="sigstream", pipeline="good", reason="field"}'
        values: 0+1x40
      - series: 'sigstream_messages_received_total{job="sigstream", pipeline="bad"}'
        values: 0+100x40
      - series: 'sigstream_messages_received_total{job="sigstream", pipeline="good"}'
        values: 0+100x40
    alert_rule_test:
      - alertname: SigstreamManyErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, pipeline: bad}
            exp_annotations:
              summary: "bad turns away over 5% of its inputs. See its error topics."

  - interval: 1m
    input_series:
      - series: 'sigstream_errors_total{job="sigstream", pipeline="bad", reason="failure"}'
        values: 0x15 1x25
      - series: 'sigstream_errors_total{job="sigstream", pipeline="good", reason="field"}'
        values: 0+1x40
    alert_rule_test:
      - alertname: SigstreamStageFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, pipeline: bad}
            exp_annotations:
              summary: "A stage of bad has failed. The log has its traceback."

  - interval: 1m
    input_series:
      - series: 'sigstream_latency_seconds_bucket{job="sigstream", pipeline="bad", le="1.0"}'
        values: 0+90x40
      - series: 'sigstream_latency_seconds_bucket{job="sigstream", pipeline="good", le="1.0"}'
        values: 0+999x40
      - series: 'sigstream_latency_seconds_bucket{job="sigstream", pipeline="bad", le="10.0"}'
        values: 0+100x40
      - series: 'sigstream_latency_seconds_bucket{job="sigstream", pipeline="good", le="10.0"}'
        values: 0+1000x40
      - series: 'sigstream_latency_seconds_bucket{job="sigstream", pipeline="bad", le="+Inf"}'
        values: 0+100x40
      - series: 'sigstream_latency_seconds_bucket{job="sigstream", pipeline="good", le="+Inf"}'
        values: 0+1000x40
    alert_rule_test:
      - alertname: SigstreamSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, pipeline: bad}
            exp_annotations:
              summary: "bad takes over a second for 1% of its messages."

  - interval: 1m
    input_series:
      - series: 'sigstream_processing_seconds_total{job="sigstream", pipeline="bad"}'
        values: 0+55x40
      - series: 'sigstream_processing_seconds_total{job="sigstream", pipeline="good"}'
        values: 0+6x40
      - series: 'sigstream_signal_seconds_total{job="sigstream", pipeline="bad"}'
        values: 0+60x40
      - series: 'sigstream_signal_seconds_total{job="sigstream", pipeline="good"}'
        values: 0+60x40
      - series: 'sigstream_processing_seconds_total{job="sigstream", pipeline="untimed"}'
        values: 0+6x40
      - series: 'sigstream_signal_seconds_total{job="sigstream", pipeline="untimed"}'
        values: 0x40
    alert_rule_test:
      - alertname: SigstreamNearRealTime
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, pipeline: bad}
            exp_annotations:
              summary: "The streams of bad barely keep up with their signals."

  - interval: 1m
    input_series:
      - series: 'sigstream_echo_erle_decibels{job="sigstream", pipeline="bad"}'
        values: 2+0.01x40
      - series: 'sigstream_echo_erle_decibels{job="sigstream", pipeline="good"}'
        values: 25+0.01x40
      - series: 'sigstream_echo_erle_decibels{job="sigstream", pipeline="idle"}'
        values: 0x40
    alert_rule_test:
      - alertname: SigstreamEchoRemains
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, pipeline: bad}
            exp_annotations:
              summary: "bad takes off under 6 dB of echo. Check tail_ms and far."

  - interval: 1m
    input_series:
      - series: 'sigstream_kalman_innovation_sigmas_sum{job="sigstream", pipeline="bad"}'
        values: 0+300x40
      - series: 'sigstream_kalman_innovation_sigmas_sum{job="sigstream", pipeline="good"}'
        values: 0+90x40
      - series: 'sigstream_kalman_innovation_sigmas_count{job="sigstream", pipeline="bad"}'
        values: 0+100x40
      - series: 'sigstream_kalman_innovation_sigmas_count{job="sigstream", pipeline="good"}'
        values: 0+100x40
    alert_rule_test:
      - alertname: SigstreamModelMisfit
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, pipeline: bad}
            exp_annotations:
              summary: "The samples of bad vary more than its model allows."

  - interval: 1m
    input_series:
      - series: 'sigstream_shard{job="good", instance="0"}'
        values: 0x40
      - series: 'sigstream_shards{job="good", instance="0"}'
        values: 2x40
      - series: 'sigstream_shard{job="good", instance="1"}'
        values: 1x40
      - series: 'sigstream_shards{job="good", instance="1"}'
        values: 2x40
      - series: 'sigstream_shard{job="missing", instance="0"}'
        values: 0x40
      - series: 'sigstream_shards{job="missing", instance="0"}'
        values: 2x40
      - series: 'sigstream_shard{job="twice", instance="0"}'
        values: 0x40
      - series: 'sigstream_shards{job="twice", instance="0"}'
        values: 2x40
      - series: 'sigstream_shard{job="twice", instance="1"}'
        values: 0x40
      - series: 'sigstream_shards{job="twice", instance="1"}'
        values: 2x40
      - series: 'sigstream_shard{job="mixed", instance="0"}'
        values: 0x40
      - series: 'sigstream_shards{job="mixed", instance="0"}'
        values: 2x40
      - series: 'sigstream_shard{job="mixed", instance="1"}'
        values: 1x40
      - series: 'sigstream_shards{job="mixed", instance="1"}'
        values: 2x40
      - series: 'sigstream_shard{job="mixed", instance="2"}'
        values: 2x40
      - series: 'sigstream_shards{job="mixed", instance="2"}'
        values: 3x40
    alert_rule_test:
      - alertname: SigstreamShardsIncomplete
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: missing}
            exp_annotations:
              summary: "A replica of missing is missing, or they differ on N."
          - exp_labels: {severity: critical, job: twice}
            exp_annotations:
              summary: "A replica of twice is missing, or they differ on N."
          - exp_labels: {severity: critical, job: mixed}
            exp_annotations:
              summary: "A replica of mixed is missing, or they differ on N."

  - interval: 1m
    input_series:
      - series: 'sigstream_undelivered_messages{job="sigstream", instance="bad"}'
        values: 0 2x40
      - series: 'sigstream_undelivered_messages{job="sigstream", instance="good"}'
        values: 0x41
    alert_rule_test:
      - alertname: SigstreamOutputsSetAside
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: sigstream, instance: bad}
            exp_annotations:
              summary: "bad holds outputs that the broker refused. Run sigstream undelivered."

  - interval: 1m
    input_series:
      - series: 'sigstream_sessions_lost_total{job="sigstream", instance="bad"}'
        values: 1x40
      - series: 'sigstream_sessions_lost_total{job="sigstream", instance="good"}'
        values: 0x40
      - series: 'process_start_time_seconds{job="sigstream", instance="bad"}'
        values: 0x40
    alert_rule_test:
      - alertname: SigstreamSessionLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: sigstream, instance: bad}
            exp_annotations:
              summary: "The broker forgot the session of bad, and what waited in it."

  - interval: 1m
    input_series:
      - series: 'sigstream_session_shortened{job="sigstream", instance="bad"}'
        values: 1x40
      - series: 'sigstream_session_shortened{job="sigstream", instance="good"}'
        values: 0x40
    alert_rule_test:
      - alertname: SigstreamSessionShortened
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, instance: bad}
            exp_annotations:
              summary: "The broker keeps the session of bad for less than it asked."

  - interval: 1m
    input_series:
      - series: 'sigstream_late_messages_total{job="sigstream", pipeline="bad"}'
        values: 0+1x40
      - series: 'sigstream_late_messages_total{job="sigstream", pipeline="good"}'
        values: 0 1x40
    alert_rule_test:
      - alertname: SigstreamLateInputs
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, pipeline: bad}
            exp_annotations:
              summary: "bad drops inputs that come too late. Raise reorder_s."

  - interval: 1m
    input_series:
      - series: 'sigstream_kalman_doubtful_samples_total{job="sigstream", pipeline="bad"}'
        values: 0+1x40
      - series: 'sigstream_kalman_doubtful_samples_total{job="sigstream", pipeline="good"}'
        values: 0 5x40
    alert_rule_test:
      - alertname: SigstreamDoubtfulStream
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: sigstream, pipeline: bad}
            exp_annotations:
              summary: "A stream of bad doesn't fit its model. Run sigstream fit kalman."
