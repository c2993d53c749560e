# Prometheus alerts for ebbd. List this file under rule_files in prometheus.yml.
groups:
  - name: ebbd
    rules:
      - alert: EbbdDown
        expr: up == 0 and last_over_time(ebbd_ready[1d])
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A server that answered in the last day cannot be scraped.

      - alert: EbbdNotReady
        expr: ebbd_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Writes are being refused. The log gives the cause.

      - alert: EbbdRefusingItems
        expr: increase(ebbd_errors_total{code=~"OOM|FULL"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: New items are being refused, at --maxmemory (OOM) or at MAXITEMS (FULL).

      - alert: EbbdMemoryNearLimit
        expr: ebbd_memory_used_bytes / ebbd_memory_limit_bytes > 0.8
        labels: { severity: warning }
        annotations:
          summary: The server is close to its memory limit, where it refuses new items.

      - alert: EbbdFilterOverfull
        expr: ebbd_filters_over_error > 0
        labels: { severity: warning }
        annotations:
          summary: A DBF is taking more memory, or an SBF is missing more repeats, than you planned.

      - alert: EbbdSnapshotFailed
        expr: ebbd_snapshot_failed == 1
        labels: { severity: warning }
        annotations:
          summary: The journal will keep growing until a snapshot succeeds. Check the disk.

      - alert: EbbdConnectionsNearLimit
        expr: ebbd_connections / ebbd_connections_limit > 0.8
        labels: { severity: warning }
        annotations:
          summary: The server is close to refusing connections.

      - alert: EbbdUnsupportedCommand
        expr: increase(ebbd_errors_total{code="UNSUPPORTED"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A program needs a Redis command that ebbd does not serve, and its library may be hiding the error.

      - alert: EbbdWrongPasswords
        expr: increase(ebbd_errors_total{code="WRONGPASS"}[5m]) > 10
        labels: { severity: warning }
        annotations:
          summary: A client has an old password, or someone is guessing passwords.

      - alert: EbbdSlowReplies
        expr: histogram_quantile(0.99, rate(ebbd_reply_latency_seconds_bucket[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Replies are slow. If the event loop's delay is high too, read SLOWLOG GET. If it is not, check the disk.

  - name: ebbd-cluster
    rules:
      - alert: EbbdGroupsUnserved
        expr: ebbd_cluster_groups_unserved > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Some keys get CLUSTERDOWN. The log names the group and the cause.

      - alert: EbbdJetStreamDown
        expr: ebbd_nats_jetstream_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The node cannot reach NATS, or a majority of the NATS servers are down.

      - alert: EbbdJetStreamFull
        expr: ebbd_nats_storage_full == 1
        labels: { severity: critical }
        annotations:
          summary: Writes are being refused because JetStream is full.

      - alert: EbbdJetStreamFilling
        expr: predict_linear(ebbd_nats_storage_free_bytes[1h], 86400) < 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: At this rate, JetStream will be full within a day.

      - alert: EbbdCannotLoseNode
        expr: ebbd_cluster_can_lose_node == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Losing or draining a node would leave some groups unserved. Add a node, or raise --maxmemory.

      - alert: EbbdGroupsWithoutStandby
        expr: ebbd_cluster_groups_without_standby > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A failover would have to load some groups before it could serve them. Add a node, or read the standby's log.

      - alert: EbbdStandbyBehind
        expr: ebbd_cluster_standby_lag_messages > 10000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A standby is not keeping up, so a failover would be slow.

      - alert: EbbdGroupsKeepMoving
        expr: sum by (job) (changes(ebbd_cluster_takeovers_total[15m])) > 10
        labels: { severity: warning }
        annotations:
          summary: Groups keep moving. Outside a deployment, look for nodes that hang, restart or lose their connection to NATS.
