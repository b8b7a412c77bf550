# They take one job for each cluster, and the first two take that job to be named `redy`.
groups:
  - name: redy
    rules:
      - alert: RedyNodeDown
        expr: up{job="redy"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          action: "Check its power and link, then `journalctl -u redy`."

      - alert: RedyClusterDown
        expr: max by (job) (up{job="redy"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node answers, so none can report that there is no quorum"
          action: "Check the site's power, and the link from Prometheus."

      - alert: RedyNoQuorum
        expr: redy_ring_quorum == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no quorum, and cannot publish in order"
          action: "Start or reconnect the voters that `redy status` shows as missing."

      - alert: RedyVoterMissing
        expr: max by (job) (redy_ring_voters - redy_ring_members and redy_ring_quorum == 1) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Voters out of the ring: {{ $value }}"
          action: "Start them, or `redy ring forget NAME` each that is gone for good."

      - alert: RedyRingUnstable
        expr: max by (job) (changes(redy_ring_epoch[15m])) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The ring keeps reforming"
          action: "Look for a bad link with `redy doctor`. On Wi-Fi or busy machines, raise `ring.fail_after`."

      - alert: RedyLogBehind
        expr: redy_log_committed_seq < on (job) group_left max by (job) (redy_log_committed_seq offset 5m)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is over five minutes behind the others' log"
          action: "Run `redy doctor` there. After a `redy ring recover` elsewhere, it needs `redy ring adopt`."

      - alert: RedyDiskNotWritable
        expr: redy_disk_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk"
          action: "Free some space, lower `storage.retain`, or replace the card."

      - alert: RedyDiskDamaged
        # Damage that is found at a start is in the counter's first sample, and so is no increase.
        expr: >-
          increase(redy_disk_repairs_total[1h]) > 0 or redy_disk_repairs_total > 0
          unless (redy_disk_repairs_total offset 1h and min_over_time(up[1h]) == 1)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} found damage on its disk, and set it aside"
          action: "The node fetches the log again by itself. Replace the card before it fails further."

      - alert: RedyDiskSlow
        expr: histogram_quantile(0.9, rate(redy_log_sync_duration_seconds_bucket[10m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One sync in ten on {{ $labels.instance }} takes over 250 ms"
          action: "Give it a faster disk, or make it a listener."

      - alert: RedyOutboxStuck
        expr: redy_outbox_messages > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds the only copy of queued messages"
          action: "Restore its quorum before `storage.outbox` fills. Do not wipe it."

      - alert: RedyKernelDrops
        expr: rate(redy_network_kernel_drops_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps overflowing its receive buffer"
          action: "Raise `net.core.rmem_max` to 4194304, and restart redy."

      - alert: RedyUnknownKey
        expr: rate(redy_network_dropped_total{cause="unknown_key"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears a node whose key it lacks"
          action: "Compare the key files with `redy doctor`, and finish the rotation."

      - alert: RedyReloadFailed
        expr: increase(redy_reloads_total{outcome="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not reload its settings"
          action: "Run `redy check` there, mend the file, and reload again."

      - alert: RedyArtifactBehind
        expr: redy_artifact_version < on (job, name) group_left max by (job, name) (redy_artifact_version)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} still has an old version of {{ $labels.name }}"
          action: "`redy artifact status NAME` says whether it is still receiving the new one, or refused it."

      - alert: RedyActionFailing
        expr: redy_action_units_failing > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "An actuator of {{ $labels.instance }} does not take its orders"
          action: "`redy status` names the unit and its last error."

      - alert: RedySensorStale
        expr: redy_detection_units_stale > 0 and redy_subsystem_principal == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A sensor of {{ $labels.instance }} has gone silent"
          action: "`redy status` names the unit. Check its power and its link."

      - alert: RedyBrokerLost
        expr: redy_mqtt_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost its MQTT broker"
          action: "Check the broker, and `mqtt.url`. `journalctl -u redy` has the error."

      - alert: RedyWarnings
        expr: redy_warnings > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has had a warning for half an hour"
          action: "`redy status` says what is wrong, and how to mend it."
