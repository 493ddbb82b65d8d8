# The rules take the replicas of one service to share a `job`, whose name holds "sigstream".
groups:
  - name: sigstream-service
    rules:
      - alert: SigstreamDown
        expr: up{job=~".*sigstream.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} doesn't answer. Its inputs wait at the broker."

      - alert: SigstreamNotReady
        expr: sigstream_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."

      - alert: SigstreamBrokerLost
        expr: sigstream_connected == 0 and sigstream_connections_total > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost the broker. Its /readyz says why."

      - alert: SigstreamReconnecting
        expr: increase(sigstream_connections_total[15m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps reconnecting. Another client may have its id."

      - alert: SigstreamStoreUnwritable
        expr: sigstream_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} can't write its store. The disk may be full."

      - alert: SigstreamShardsIncomplete
        expr: >-
          count by (job) (count_values by (job) ("shard", sigstream_shard))
          != max by (job) (sigstream_shards)
          or min by (job) (sigstream_shards) != max by (job) (sigstream_shards)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "A replica of {{ $labels.job }} is missing, or they differ on N."

      - alert: SigstreamJournalLag
        expr: sigstream_journal_lag_seconds > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds a message that is over a minute old."

      - alert: SigstreamBacklogFull
        expr: sigstream_backlog_bytes / sigstream_backlog_limit_bytes > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is so far behind that it slows the broker down."

      - alert: SigstreamOutputsDropped
        expr: increase(sigstream_oversize_outputs_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has outputs that are too large for the broker."

      - alert: SigstreamOutputsSetAside
        expr: sigstream_undelivered_messages > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds outputs that the broker refused. Run sigstream undelivered."

      # A loss is mostly found at a start, before the first scrape, where increase() sees nothing.
      - alert: SigstreamSessionLost
        expr: >-
          increase(sigstream_sessions_lost_total[1h]) > 0
          or sigstream_sessions_lost_total > 0
          and on (job, instance) time() - process_start_time_seconds < 3600
        labels: {severity: critical}
        annotations:
          summary: "The broker forgot the session of {{ $labels.instance }}, and what waited in it."

      - alert: SigstreamSessionShortened
        expr: sigstream_session_shortened == 1
        labels: {severity: warning}
        annotations:
          summary: "The broker keeps the session of {{ $labels.instance }} for less than it asked."

      - alert: SigstreamDaskLost
        expr: sigstream_dask_workers == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no Dask workers, and runs their jobs itself."

  - name: sigstream-pipelines
    rules:
      - alert: SigstreamInputsDropped
        expr: sum by (job, pipeline) (increase(sigstream_dropped_messages_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pipeline }} drops inputs because it is overloaded."

      - alert: SigstreamLateInputs
        expr: sum by (job, pipeline) (rate(sigstream_late_messages_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pipeline }} drops inputs that come too late. Raise reorder_s."

      - alert: SigstreamManyErrors
        expr: >-
          sum by (job, pipeline) (rate(sigstream_errors_total[10m]))
          / sum by (job, pipeline) (rate(sigstream_messages_received_total[10m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pipeline }} turns away over 5% of its inputs. See its error topics."

      - alert: SigstreamStageFailing
        expr: sum by (job, pipeline) (increase(sigstream_errors_total{reason="failure"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A stage of {{ $labels.pipeline }} has failed. The log has its traceback."

      - alert: SigstreamSlow
        expr: >-
          histogram_quantile(
            0.99, sum by (job, pipeline, le) (rate(sigstream_latency_seconds_bucket[5m]))
          ) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pipeline }} takes over a second for 1% of its messages."

      - alert: SigstreamNearRealTime
        expr: >-
          sum by (job, pipeline) (rate(sigstream_processing_seconds_total[5m]))
          / (sum by (job, pipeline) (rate(sigstream_signal_seconds_total[5m])) > 0) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The streams of {{ $labels.pipeline }} barely keep up with their signals."

      - alert: SigstreamEchoRemains
        expr: >-
          quantile_over_time(0.9, sigstream_echo_erle_decibels[15m]) < 6
          and changes(sigstream_echo_erle_decibels[15m]) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pipeline }} takes off under 6 dB of echo. Check tail_ms and far."

      - alert: SigstreamModelMisfit
        expr: >-
          sum by (job, pipeline) (rate(sigstream_kalman_innovation_sigmas_sum[15m]))
          / sum by (job, pipeline) (rate(sigstream_kalman_innovation_sigmas_count[15m])) > 2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The samples of {{ $labels.pipeline }} vary more than its model allows."

      - alert: SigstreamDoubtfulStream
        expr: sum by (job, pipeline) (rate(sigstream_kalman_doubtful_samples_total[15m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A stream of {{ $labels.pipeline }} doesn't fit its model. Run sigstream fit kalman."
