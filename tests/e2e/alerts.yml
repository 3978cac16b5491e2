# For "promtool test rules". In each test, one series must raise the alert and one must not.
rule_files: [../../deploy/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'beaver_controller_leader{instance="a"}', values: 1+0x4 0+0x4 stale}
      - {series: 'beaver_controller_leader{instance="b"}', values: 0+0x9 stale}
    alert_rule_test:
      - {eval_time: 4m, alertname: BeaverNoLeader}
      - eval_time: 8m
        alertname: BeaverNoLeader
        exp_alerts: &no_leader
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No controller leads, so there are no snapshots and no changes to pools."}
      - {eval_time: 20m, alertname: BeaverNoLeader, exp_alerts: *no_leader}
  - interval: 1m
    input_series:
      - {series: 'beaver_member_backend_healthy{group="web",backend="a"}', values: 0+0x30}
      - {series: 'beaver_member_backend_drained{group="web",backend="a"}', values: 0+0x30}
      - {series: 'beaver_member_backend_healthy{group="web",backend="b"}', values: 1+0x30}
      - {series: 'beaver_member_backend_drained{group="web",backend="b"}', values: 0+0x30}
      - {series: 'beaver_member_backend_healthy{group="db",backend="c"}', values: 0+0x30}
      - {series: 'beaver_member_backend_drained{group="db",backend="c"}', values: 1+0x30}
      - {series: 'beaver_group_fenced{group="web"}', values: 0+0x27 1+0x2}
      - {series: 'beaver_group_fenced{group="db"}', values: 1+0x30}
      - {series: 'beaver_healthy{instance="a"}', values: 0+0x30}
      - {series: 'beaver_healthy{instance="b"}', values: 1+0x27 0+0x2}
      - {series: 'beaver_controller_connected{instance="a"}', values: 0+0x30}
      - {series: 'beaver_controller_connected{instance="b"}', values: 1+0x30}
      - {series: 'beaver_snapshots_accepted_total{group="web"}', values: 0+1x30}
      - {series: 'beaver_snapshots_rejected_total{group="web",reason="bypass"}', values: 0+5x30}
      - {series: 'beaver_snapshots_accepted_total{group="db"}', values: 0+9x30}
      - {series: 'beaver_snapshots_rejected_total{group="db",reason="bypass"}', values: 0+5x30}
      - {series: 'beaver_slb_drops_total{instance="a",reason="port_missed"}', values: 0+6000x30}
      - {series: 'beaver_slb_drops_total{instance="b",reason="no_service"}', values: 0+6000x30}
      - {series: 'beaver_slb_events_total{instance="a",event="flow_table_full"}', values: 0+6000x30}
      - {series: 'beaver_slb_events_total{instance="b",event="forwarded"}', values: 0+6000x30}
      - {series: 'beaver_group_ready{group="web"}', values: 1+0x30}
      - {series: 'beaver_group_ready{group="db"}', values: 1+0x30}
      - {series: 'beaver_last_snapshot_age_seconds{group="web",instance="a"}', values: 99000+60x30}
      - {series: 'beaver_last_snapshot_age_seconds{group="db",instance="a"}', values: 99000+60x30}
      - {series: 'beaver_last_snapshot_age_seconds{group="db",instance="b"}', values: 0+60x30}
      - {series: 'beaver_last_snapshot_age_seconds{group="removed",instance="a"}', values: 99000+60x30}
      - {series: 'beaver_store_full{instance="a"}', values: 1+0x30}
      - {series: 'beaver_store_full{instance="b"}', values: 0+0x30}
      - {series: 'beaver_store_free_bytes{instance="a"}', values: 9+0x30}
      - {series: 'beaver_store_capacity_bytes{instance="a"}', values: 100+0x30}
      - {series: 'beaver_store_free_bytes{instance="b"}', values: 11+0x30}
      - {series: 'beaver_store_capacity_bytes{instance="b"}', values: 100+0x30}
      - {series: 'beaver_certificate_expiry_timestamp_seconds{instance="a"}', values: 1000000+0x30}
      - {series: 'beaver_certificate_expiry_timestamp_seconds{instance="b"}', values: 2000000+0x30}
      - {series: 'beaver_slb_unreachable_backends{instance="a"}', values: 1+0x30}
      - {series: 'beaver_slb_unreachable_backends{instance="b"}', values: 0+0x30}
    alert_rule_test:
      - eval_time: 30m
        alertname: BeaverSnapshotTooOld
        exp_alerts:
          - exp_labels: {severity: warning, group: web}
            exp_annotations: {summary: "web has had no whole snapshot for over a day; see the controller's log."}
      - eval_time: 30m
        alertname: BeaverStoreFull
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a has no room for the next snapshot."}
      - eval_time: 30m
        alertname: BeaverStoreFilling
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The store of a has less than a tenth of its disk left."}
      - eval_time: 30m
        alertname: BeaverCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "A certificate of a ends within 14 days."}
      - eval_time: 30m
        alertname: BeaverPathBroken
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot reach some backends; beaverctl doctor names them."}
      - eval_time: 30m
        alertname: BeaverGroupHasNoHealthyBackend
        exp_alerts:
          - exp_labels: {severity: critical, group: db}
            exp_annotations: {summary: "No backend of db is healthy."}
      - eval_time: 30m
        alertname: BeaverGroupFenced
        exp_alerts:
          - exp_labels: {severity: critical, group: db}
            exp_annotations:
              summary: "db refuses traffic until its restore is done; see beaverctl status."
      - eval_time: 30m
        alertname: BeaverBackendUnhealthy
        exp_alerts:
          - exp_labels: {severity: warning, group: web, backend: a}
            exp_annotations: {summary: "a is down or fails its checks."}
      - eval_time: 30m
        alertname: BeaverDaemonUnhealthy
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a is unhealthy; its /healthz says why."}
      - eval_time: 30m
        alertname: BeaverMemberDisconnected
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a has no controller; its log says why."}
      - eval_time: 30m
        alertname: BeaverSnapshotsRejected
        exp_alerts:
          - exp_labels: {severity: warning, group: web}
            exp_annotations: {summary: "Most rounds of web are rejected; run beaverctl doctor."}
      - eval_time: 30m
        alertname: BeaverSlbOverloaded
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a drops packets for lack of time; add workers or SLBs."}
      - eval_time: 30m
        alertname: BeaverFlowTableFull
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot track all flows; raise flows."}
  - interval: 1m
    input_series:
      - {series: 'beaver_limiter_view_size{instance="a",group="web"}', values: 0+0x10}
      - {series: 'beaver_limiter_team_size{instance="a",group="web"}', values: 3+0x10}
      - {series: 'beaver_limiter_cut_links{instance="a",group="web"}', values: 0+0x10}
      - {series: 'beaver_limiter_view_size{instance="b",group="web"}', values: 3+0x10}
      - {series: 'beaver_limiter_team_size{instance="b",group="web"}', values: 3+0x10}
      - {series: 'beaver_limiter_cut_links{instance="b",group="web"}', values: 1+0x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: BeaverLimitViewSplit
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, group: web}
            exp_annotations: {summary: "a shares the limits of web with only some limiters, or none; see beaverctl limits."}
      - eval_time: 10m
        alertname: BeaverLimitLinkCut
        exp_alerts:
          - exp_labels: {severity: warning, instance: b, group: web}
            exp_annotations: {summary: "b cannot gossip directly with some limiters; beaverctl doctor names them."}
  - interval: 1m
    input_series:
      - {series: 'beaver_standby_watermark_age_seconds{group="web"}', values: 0+60x10}
      - {series: 'beaver_standby_watermark_age_seconds{group="db"}', values: 0.02+0x10}
      - {series: 'beaver_shard_shipping{group="web",backend="a"}', values: 0+0x10}
      - {series: 'beaver_shard_shipping{group="web",backend="b"}', values: 1+0x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: BeaverStandbyBehind
        exp_alerts:
          - exp_labels: {severity: critical, group: web}
            exp_annotations: {summary: "The standby web has stalled; see beaverctl standby status."}
      - eval_time: 10m
        alertname: BeaverShardNotShipping
        exp_alerts:
          - exp_labels: {severity: warning, group: web, backend: a}
            exp_annotations: {summary: "The log of a does not flow; see beaverctl standby status."}
