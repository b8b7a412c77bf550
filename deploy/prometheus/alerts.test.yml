# promtool test rules alerts.test.yml
#
# Samples are a minute apart. In each case one node or cluster must alert, and another must not.
rule_files: [alerts.yml]

tests:
  - name: RedyNodeDown
    interval: 1m
    input_series:
      - {series: 'up{job="redy",instance="ill"}', values: 0x30}
      - {series: 'up{job="redy",instance="well"}', values: 1 0 1x28}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyNodeDown", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedyClusterDown
    interval: 1m
    input_series:
      - {series: 'up{job="redy",instance="a"}', values: 0x30}
      - {series: 'up{job="redy",instance="b"}', values: 1x10 0x20}
    promql_expr_test:
      - expr: count by (job) (ALERTS{alertname="RedyClusterDown", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (job) (ALERTS{alertname="RedyClusterDown", alertstate="firing"})
        eval_time: 13m
        exp_samples: [{labels: '{job="redy"}', value: 1}]

  - name: RedyNoQuorum
    interval: 1m
    input_series:
      - {series: 'redy_ring_quorum{job="redy",instance="ill"}', values: 0x30}
      - {series: 'redy_ring_quorum{job="redy",instance="well"}', values: 1 1 0 1x27}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyNoQuorum", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedyVoterMissing
    interval: 1m
    input_series:
      - {series: 'redy_ring_voters{job="redy",instance="a"}', values: 5x30}
      - {series: 'redy_ring_members{job="redy",instance="a"}', values: 4x30}
      - {series: 'redy_ring_quorum{job="redy",instance="a"}', values: 1x30}
      - {series: 'redy_ring_voters{job="whole",instance="b"}', values: 3x30}
      - {series: 'redy_ring_members{job="whole",instance="b"}', values: 3x30}
      - {series: 'redy_ring_quorum{job="whole",instance="b"}', values: 1x30}
    promql_expr_test:
      - expr: count by (job) (ALERTS{alertname="RedyVoterMissing", alertstate="firing"})
        eval_time: 6m
        exp_samples: [{labels: '{job="redy"}', value: 1}]

  - name: RedyRingUnstable
    interval: 1m
    input_series:
      - {series: 'redy_ring_epoch{job="redy",instance="a"}', values: 1+1x30}
      - {series: 'redy_ring_epoch{job="restarted",instance="b"}', values: 1x8 2+1x5 7x15}
    promql_expr_test:
      - expr: count by (job) (ALERTS{alertname="RedyRingUnstable", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{job="redy"}', value: 1}]

  - name: RedyLogBehind
    interval: 1m
    input_series:
      - {series: 'redy_log_committed_seq{job="redy",instance="ill"}', values: 100x30}
      - {series: 'redy_log_committed_seq{job="redy",instance="well"}', values: 95+10x30}
      - {series: 'redy_log_committed_seq{job="redy",instance="ahead"}', values: 100+10x30}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyLogBehind", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedyDiskNotWritable
    interval: 1m
    input_series:
      - {series: 'redy_disk_writable{job="redy",instance="ill"}', values: 0x30}
      - {series: 'redy_disk_writable{job="redy",instance="well"}', values: 1x30}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyDiskNotWritable", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedyDiskDamaged
    interval: 1m
    input_series:
      - {series: 'redy_disk_repairs_total{job="redy",instance="ill"}', values: 0x80 1x20}
      - {series: 'redy_disk_repairs_total{job="redy",instance="back"}', values: 0 stale _x80 1x20}
      - {series: 'redy_disk_repairs_total{job="redy",instance="again"}', values: 1x70 stale _x9 1x20}
      - {series: 'up{job="redy",instance="again"}', values: 1x70 0x9 1x20}
      - {series: 'redy_disk_repairs_total{job="redy",instance="well"}', values: 1x100}
      - {series: 'up{job="redy",instance="well"}', values: 1x100}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="RedyDiskDamaged", alertstate="firing"})
        eval_time: 90m
        exp_samples:
          - {labels: '{instance="ill"}', value: 1}
          - {labels: '{instance="back"}', value: 1}
          - {labels: '{instance="again"}', value: 1}

  - name: RedyDiskSlow
    interval: 1m
    input_series:
      - {series: 'redy_log_sync_duration_seconds_bucket{job="redy",instance="ill",le="0.25"}', values: 0+5x30}
      - {series: 'redy_log_sync_duration_seconds_bucket{job="redy",instance="well",le="0.25"}', values: 0+10x30}
      - {series: 'redy_log_sync_duration_seconds_bucket{job="redy",instance="ill",le="1"}', values: 0+10x30}
      - {series: 'redy_log_sync_duration_seconds_bucket{job="redy",instance="well",le="1"}', values: 0+10x30}
      - {series: 'redy_log_sync_duration_seconds_bucket{job="redy",instance="ill",le="+Inf"}', values: 0+10x30}
      - {series: 'redy_log_sync_duration_seconds_bucket{job="redy",instance="well",le="+Inf"}', values: 0+10x30}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyDiskSlow", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedyOutboxStuck
    interval: 1m
    input_series:
      - {series: 'redy_outbox_messages{job="redy",instance="ill"}', values: 1+1x30}
      - {series: 'redy_outbox_messages{job="redy",instance="well"}', values: 3x9 0 3x19}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyOutboxStuck", alertstate="firing"})
        eval_time: 16m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedyKernelDrops
    interval: 1m
    input_series:
      - {series: 'redy_network_kernel_drops_total{job="redy",instance="ill"}', values: 0+9x30}
      - {series: 'redy_network_kernel_drops_total{job="redy",instance="well"}', values: 0 9x29}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyKernelDrops", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedyUnknownKey
    interval: 1m
    input_series:
      - {series: 'redy_network_dropped_total{job="redy",instance="ill",cause="unknown_key"}', values: 0+9x30}
      - {series: 'redy_network_dropped_total{job="redy",instance="well",cause="unknown_key"}', values: 0x30}
      - {series: 'redy_network_dropped_total{job="redy",instance="well",cause="replay"}', values: 0+9x30}
    promql_expr_test:
      - expr: count by (job, instance, cause) (ALERTS{alertname="RedyUnknownKey", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{job="redy", instance="ill", cause="unknown_key"}', value: 1}]

  - name: RedyReloadFailed
    interval: 1m
    input_series:
      - {series: 'redy_reloads_total{job="redy",instance="ill",outcome="failed"}', values: 0 0 1x28}
      - {series: 'redy_reloads_total{job="redy",instance="well",outcome="failed"}', values: 0x30}
      - {series: 'redy_reloads_total{job="redy",instance="well",outcome="done"}', values: 0+1x30}
    promql_expr_test:
      - expr: count by (job, instance, outcome) (ALERTS{alertname="RedyReloadFailed", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{job="redy", instance="ill", outcome="failed"}', value: 1}]

  - name: RedyArtifactBehind
    interval: 1m
    input_series:
      - {series: 'redy_artifact_version{job="redy",instance="ill",name="firmware"}', values: 2x40}
      - {series: 'redy_artifact_version{job="redy",instance="well",name="firmware"}', values: 2x9 3x30}
      - {series: 'redy_artifact_version{job="redy",instance="well",name="map"}', values: 1x40}
    promql_expr_test:
      - expr: count by (job, instance, name) (ALERTS{alertname="RedyArtifactBehind", alertstate="firing"})
        eval_time: 41m
        exp_samples: [{labels: '{job="redy", instance="ill", name="firmware"}', value: 1}]

  - name: RedyActionFailing
    interval: 1m
    input_series:
      - {series: 'redy_action_units_failing{job="redy",instance="ill"}', values: 1x30}
      - {series: 'redy_action_units_failing{job="redy",instance="well"}', values: 0 1 0x28}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyActionFailing", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedySensorStale
    interval: 1m
    input_series:
      - {series: 'redy_detection_units_stale{job="redy",instance="ill"}', values: 1x30}
      - {series: 'redy_detection_units_stale{job="redy",instance="well"}', values: 1x30}
      - {series: 'redy_subsystem_principal{job="redy",instance="ill"}', values: 1x30}
      - {series: 'redy_subsystem_principal{job="redy",instance="well"}', values: 0x30}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedySensorStale", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedyBrokerLost
    interval: 1m
    input_series:
      - {series: 'redy_mqtt_connected{job="redy",instance="ill"}', values: 0x30}
      - {series: 'redy_mqtt_connected{job="redy",instance="well"}', values: 1x30}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyBrokerLost", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]

  - name: RedyWarnings
    interval: 1m
    input_series:
      - {series: 'redy_warnings{job="redy",instance="ill"}', values: 1x40}
      - {series: 'redy_warnings{job="redy",instance="well"}', values: 1x9 0x30}
    promql_expr_test:
      - expr: count by (job, instance) (ALERTS{alertname="RedyWarnings", alertstate="firing"})
        eval_time: 31m
        exp_samples: [{labels: '{job="redy", instance="ill"}', value: 1}]
