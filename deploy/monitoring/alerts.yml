groups:
  - name: beaver
    rules:
      - alert: BeaverNoLeader
        expr: (max(beaver_controller_leader) or vector(0)) < 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No controller leads, so there are no snapshots and no changes to pools.
      - alert: BeaverGroupHasNoHealthyBackend
        expr: max by (group) (beaver_member_backend_healthy) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No backend of {{ $labels.group }} is healthy.
      - alert: BeaverGroupFenced
        expr: beaver_group_fenced == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} refuses traffic until its restore is done; see beaverctl status."
      - alert: BeaverStandbyBehind
        expr: beaver_standby_watermark_age_seconds > 5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The standby {{ $labels.group }} has stalled; see beaverctl standby status."
      # The primary sees this even if the standby's site, and its metrics, are gone.
      - alert: BeaverShardNotShipping
        expr: beaver_shard_shipping == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The log of {{ $labels.backend }} does not flow; see beaverctl standby status."
      - alert: BeaverBackendUnhealthy
        expr: beaver_member_backend_healthy == 0 and beaver_member_backend_drained == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} is down or fails its checks."
      - alert: BeaverDaemonUnhealthy
        expr: beaver_healthy == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is unhealthy; its /healthz says why."
      - alert: BeaverMemberDisconnected
        expr: beaver_controller_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no controller; its log says why."
      - alert: BeaverSnapshotsRejected
        expr: >-
          sum by (group) (increase(beaver_snapshots_rejected_total[10m]))
          > sum by (group) (increase(beaver_snapshots_accepted_total[10m])) + 3
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Most rounds of {{ $labels.group }} are rejected; run beaverctl doctor.
      - alert: BeaverSnapshotTooOld
        expr: min by (group) (beaver_last_snapshot_age_seconds) > 26 * 3600 and on (group) beaver_group_ready
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} has had no whole snapshot for over a day; see the controller's log."
      - alert: BeaverStoreFull
        expr: beaver_store_full == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no room for the next snapshot."
      - alert: BeaverStoreFilling
        expr: beaver_store_free_bytes < 0.1 * beaver_store_capacity_bytes
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.instance }} has less than a tenth of its disk left."
      - alert: BeaverCertificateExpiring
        expr: beaver_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A certificate of {{ $labels.instance }} ends within 14 days."
      - alert: BeaverPathBroken
        expr: beaver_slb_unreachable_backends > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach some backends; beaverctl doctor names them."
      - alert: BeaverSlbOverloaded
        expr: sum by (instance) (rate(beaver_slb_drops_total{reason=~"port_missed|send_queue_full"}[5m])) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets for lack of time; add workers or SLBs."
      - alert: BeaverFlowTableFull
        expr: sum by (instance) (rate(beaver_slb_events_total{event="flow_table_full"}[5m])) > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot track all flows; raise flows."
      - alert: BeaverLimitViewSplit
        expr: beaver_limiter_view_size < beaver_limiter_team_size
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} shares the limits of {{ $labels.group }} with only some limiters, or none; see beaverctl limits."
      - alert: BeaverLimitLinkCut
        expr: beaver_limiter_cut_links > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot gossip directly with some limiters; beaverctl doctor names them."
