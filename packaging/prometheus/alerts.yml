# Alert rules for Scout. "critical" means that data cannot be read or has no
# redundancy left, or that all work has stopped.
#
# Every node serves the figures of its whole volume, so rules take the worst of
# them, and each fault is one alert.
groups:
  - name: scout-nodes
    rules:
      - alert: ScoutNodeDown
        expr: up{job=~"scout.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Read its log, and start it again."

      - alert: ScoutNoLeader
        expr: scout_node_has_leader == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no leader, so its calls wait. Check etcd and the network."

      - alert: ScoutNodeLost
        expr: max by (volume) (scout_volume_nodes{state="lost"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A lost node keeps space out of use. Mount again on its host, or run scoutctl fence.

      - alert: ScoutIOErrors
        expr: sum by (volume, instance) (increase(scout_operation_errors_total{error="io"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Programs got EIO from {{ $labels.instance }}. Its log has the cause.

      - alert: ScoutCommitsSlow
        expr: rate(scout_commit_duration_seconds_sum[5m]) / rate(scout_commit_duration_seconds_count[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Commits on {{ $labels.instance }} take over a second. Check the device and the path to it.

      - alert: ScoutFiguresStale
        # Counting the objects of a large archive takes hours.
        expr: scout_figures_age_seconds{figures!="objects"} > 600 or scout_figures_age_seconds > 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no news of the {{ $labels.figures }}, so other alerts may be wrong. Run scoutctl status."

  - name: scout-volume
    rules:
      - alert: ScoutMetadataDamaged
        expr: max by (volume) (scout_volume_damaged_ranges) > 0
        labels: {severity: critical}
        annotations:
          summary: Metadata was lost with a bad block. Unmount, and run scoutctl check --repair.

      - alert: ScoutDataDamaged
        # A block that has a copy is healed within seconds.
        expr: max by (volume) (scout_volume_damaged_files) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Files have bad blocks on the device that no copy has healed. Run scoutctl scrub --list.

      - alert: ScoutDeviceHasBadBlocks
        expr: sum by (volume) (increase(scout_bad_blocks_found_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Blocks of file data have gone bad on the device. Check the hardware, and run scoutctl scrub.

      - alert: ScoutVolumeNearlyFull
        # By default the agent starts to release files when 15% of the data region is left.
        expr: min by (volume, region) (scout_volume_free_bytes / scout_volume_size_bytes) < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.region }} region is nearly full. Delete or release files, or run scoutctl grow.

      - alert: ScoutVolumeFull
        expr: sum by (volume) (increase(scout_operation_errors_total{error="no_space"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Programs got ENOSPC. Delete or release files, or run scoutctl grow.

      - alert: ScoutCompactionBehind
        # From this depth, commits are held back.
        expr: max by (volume) (scout_volume_level0_depth) >= 16
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Compaction is behind, and slows commits. Check the device, and the space for metadata.

      - alert: ScoutLockWaitLong
        expr: max by (volume) (scout_volume_longest_lock_wait_seconds) > 60
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A node has waited over a minute for a lock. See who has it with scoutctl top.

  - name: scout-archive
    rules:
      - alert: ScoutNoAgent
        expr: max by (volume) (scout_volume_agents) == 0 and max by (volume) (scout_archive_repos) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No agent runs, so nothing is archived or staged. Start scoutd archive.

      - alert: ScoutArchiveOverdue
        expr: max by (volume) (scout_archive_overdue_seconds) > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A file's copy is over an hour late. Run scoutctl queue.

      - alert: ScoutArchiveFailing
        expr: max by (volume) (scout_archive_failing_files) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The agent cannot copy some files. Run scoutctl queue.

      - alert: ScoutFilesMatchNoRule
        expr: max by (volume) (scout_archive_no_rule_files) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Some files match no rule, and so are not archived. Run scoutctl find --no-rule.

      - alert: ScoutStageWaitLong
        expr: max by (volume) (scout_volume_longest_stage_wait_seconds) > 900
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A program has waited over 15 minutes for offline data. Run scoutctl queue.

  - name: scout-repos
    rules:
      - alert: ScoutComponentLost
        expr: max by (volume, repo) (scout_repo_components{state="failed"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Repo {{ $labels.repo }} has lost {{ $value }} of its components. Run scoutctl repo status.

      - alert: ScoutRepoNoMargin
        # A sound bucket, or a repo without parity, has a margin of 0 too.
        expr: >
          min by (volume, repo) (scout_repo_margin) == 0
          and (max by (volume, repo) (scout_repo_components{state="failed"}) > 0 or max by (volume, repo) (scout_repo_degraded_objects) > 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Repo {{ $labels.repo }} cannot lose another component. Replace what has failed, and run scoutctl repo rebuild.

      - alert: ScoutRepoUnreadable
        # A lost object makes the margin negative.
        expr: min by (volume, repo) (scout_repo_margin) < 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Repo {{ $labels.repo }} has objects that cannot be read. Bring back what has failed, and run scoutctl repo rebuild.

      - alert: ScoutObjectsDegraded
        expr: max by (volume, repo) (scout_repo_degraded_objects) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Repo {{ $labels.repo }} has objects that lack pieces. Run scoutctl repo rebuild.

      - alert: ScoutRepoNotWritable
        expr: min by (volume, repo) (scout_repo_writable) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Repo {{ $labels.repo }} has no place for new objects. Run scoutctl repo status.

      - alert: ScoutRepoNearlyFull
        expr: min by (volume, repo) (scout_repo_free_bytes / scout_repo_size_bytes) < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Repo {{ $labels.repo }} is nearly full. Run scoutctl repo gc, or add caps.

      - alert: ScoutNamespaceNotStored
        expr: max by (volume, repo) (scout_repo_namespace_failing) > 0 or max by (volume, repo) (scout_repo_namespace_overdue_seconds) > 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A recovery from repo {{ $labels.repo }} would lack recent changes. Run scoutctl repo status.

      - alert: ScoutRepoNeedsAttention
        # This is for what no other rule names, such as a rebuild that was left unfinished.
        expr: max by (volume, repo) (scout_repo_problems) > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: Repo {{ $labels.repo }} has had a problem for six hours. Run scoutctl repo status.

      - alert: ScoutScrubOverdue
        expr: max by (volume, repo) (scout_repo_scrub_age_seconds) > 90 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Repo {{ $labels.repo }} has not been verified for 90 days. Run scoutctl repo scrub.
